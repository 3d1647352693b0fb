"""HTTP messages, and the one reading of their query and body that every framework shares."""
