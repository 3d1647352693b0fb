"""Real servers and small harnesses that the tests and benchmarks share."""
