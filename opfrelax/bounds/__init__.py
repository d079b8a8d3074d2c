"""Lower bounds, from any multipliers or from the prices at a point."""
