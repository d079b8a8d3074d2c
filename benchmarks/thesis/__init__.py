"""The tables and figures of L. Gan's thesis, regenerated. Run `python -m benchmarks.thesis`."""
