"""The settings, and the keys that they name: read, checked, and read again when files change."""
