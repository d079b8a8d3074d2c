"""Relaxations by networks, each one alone, in one table."""
