"""Ranges and bounds from the convex hull of each port's voltage, current and set-point."""
