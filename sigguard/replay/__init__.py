"""The replay stores: memory, SQLite and Redis."""
