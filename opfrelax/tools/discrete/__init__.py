"""The tools for taps, switched devices and switches."""
