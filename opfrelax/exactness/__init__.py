"""Chapters 6 and 7: whether a relaxation is exact, told before solving it."""
