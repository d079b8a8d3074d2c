"""The OPF as quadratic forms, shared by the relaxations and the local solvers."""
