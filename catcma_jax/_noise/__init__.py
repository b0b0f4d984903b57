"""Noisy objectives: a ranker that re-evaluates a recommendation. Begin with `ranker.py`."""
