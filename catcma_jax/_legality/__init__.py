"""The argument `where`: a cheap function that says which points are legal. Begin with `region.py`.

Its *values* at a point are `(J,)` floats, each of which must be at most 0. A boolean counts as −inf
if it is true and as +inf if it is false, and NaN counts as +inf.
"""
