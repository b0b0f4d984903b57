"""Noisy objectives: a ranker that re-evaluates a recommendation. Begin with `ranker.py`.

`front.py` has the ranker for several objectives.
"""
