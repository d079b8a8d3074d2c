"""The fast path of `solve` for many scenarios at once. Each is a column of every array."""
