"""Exact and linear power flow."""
