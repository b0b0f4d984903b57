"""Every use of a generation's key has a stream of its own, so that no two share random bits."""


class Stream:
    """The first stream of each use. Categories take one for each cell, and so come last."""

    NEXT_KEY = 0
    RESTART_KEY = 1
    INIT_KEY = 2
    RESTART_MEAN = 3
    NOISE = 4
    SURROGATE = 5
    RESTART_KIND = 6
    CATEGORIES = 16
