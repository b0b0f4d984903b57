"""Every use of a generation's key has a stream of its own, so that no two share random bits."""


class Stream:
    """The first stream of each use. `jax.random.fold_in(key, i)` reads from stream i too.

    A capability numbers its own streams from `FIRST_FREE` up to `MOVES`, apart from those of
    any other capability that can run with it.
    """

    FIRST_KEY = 0
    RESTART = 1
    GAUSSIAN = 2
    PROPOSER = 3  # and 4, for a proposer's own draws
    OBJECTIVE = 5
    REGION = 6
    FIRST_FREE = 7
    MOVES = 13  # and 14, for drawing arrangements
    ACCEPTANCE = 15
    CATEGORIES = 16  # and one more for each block of their table
    INITS = 2**31  # and one more for each variable
