"""`CatCMA` and `ParetoCatCMA`, for callers who write the loop. Begin with `optimiser.py`."""
