"""Lower bounds on the OPF. `bounds/dual.py` says why they hold."""
