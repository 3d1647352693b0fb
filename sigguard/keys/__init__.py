"""A key, its material and the algorithms. Nothing here knows a scheme."""
