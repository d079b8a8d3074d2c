"""Proofs that others can check. `proof/checker.py` has the mathematics, and stands alone."""
