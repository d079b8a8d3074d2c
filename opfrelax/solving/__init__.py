"""From a network to a verdict. Start at `solving/optimise.py::optimise`."""
