"""From a network to a verdict. Start at `solving/portfolio/methods.py::Method`."""
