"""Keys, their material, and where they are kept."""
