"""Scheduling of deferrable loads: offline, in real time, and within a feeder's limits."""
