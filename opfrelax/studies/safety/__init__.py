"""What makes a figure safe: a ramp to the first limit, and a proof of all that lies below it."""
