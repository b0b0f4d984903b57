"""What a search can do with each kind of code: a file for each field of `Point`.

A kind holds the free elements of all its variables side by side. Each has `changed`, so that
`mutation.py` can mutate a point without knowing what it consists of.
"""
