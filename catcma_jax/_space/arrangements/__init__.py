"""Variables whose whole array is one value, and which change by moves. Begin with `base.py`."""
