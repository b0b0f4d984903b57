"""Constraints: a ranker that orders points by an augmented Lagrangian. Begin with `ranker.py`."""
