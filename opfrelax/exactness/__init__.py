"""What can be proved: rank ratios, recovery, dual bounds and a-priori conditions."""
