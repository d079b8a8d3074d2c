"""The OPF as quadratic forms, shared by the relaxations and the local solvers.

Start at `problem/opf.py::Opf.formulated`. docs/glossary.md has the terms.
"""
