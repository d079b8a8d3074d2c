"""The one place that orders tools. Start at `solving/portfolio/methods.py::Method`."""
