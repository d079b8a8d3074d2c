"""Convex relaxations, one formulation a file. Each file states its program and what builds it.

A formulation only chooses a lifting. The rest is shared: `lifting/relaxed.py::relax` adds the power
balance to the OPF, and `relaxations/conic.py::Conic` hands that to CVXPY.
"""
