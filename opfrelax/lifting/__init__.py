"""Liftings: ways to replace y yᴴ by small positive semidefinite blocks.

Start at `lifting/branch_flow.py` or `lifting/bus_injection.py`. docs/glossary.md has the terms.
"""
