"""The one search: a problem, its incumbent and bounds, and the tree that tools work in."""
