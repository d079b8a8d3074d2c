"""A schedule on a feeder: the OPF over all the slots at once."""
