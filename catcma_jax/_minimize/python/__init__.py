"""The search with `jit=False`: single trials, their cache and workers. Begin with `loop.py`."""
