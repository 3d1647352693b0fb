"""From a request to an answer, with no I/O. Read `gate` first, and then `checks`."""
