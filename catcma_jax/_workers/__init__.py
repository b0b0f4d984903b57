"""Calling a Python objective in other threads and processes. Begin with `pool.py`."""
