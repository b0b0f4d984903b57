"""`minimize` and `pareto`: a whole search in one call. Begin with `call.py`."""
