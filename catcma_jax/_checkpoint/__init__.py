"""States and searches on disk. `states.py` has `save` and `load`, and `search.py` the rest."""
