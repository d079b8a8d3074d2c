"""What moves in steps: taps, switched devices and switches."""
