"""Routes as the settings and keys write them, and which requests they stand for."""
