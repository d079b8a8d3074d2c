"""What holds at every feasible point: ranges of voltages and currents, and their contraction."""
