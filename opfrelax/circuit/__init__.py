"""A network as per-unit arrays: its equations, its ports and its topology."""
