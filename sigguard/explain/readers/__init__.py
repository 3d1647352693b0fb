"""One reader for each way in which a request is copied. `files.read_capture` picks the reader."""
