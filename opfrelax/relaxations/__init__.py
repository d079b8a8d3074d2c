"""Convex relaxations, one formulation a file."""
