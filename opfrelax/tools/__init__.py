"""Heuristics, tighteners and branchers. Each does one step at a node of the search."""
