"""The phases of the local search, and the terms in which each says how it opens."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._space.point import Point


class Phase(enum.IntEnum):
    """What a run is doing between two restarts. Checkpoints store the values.

    Attributes:
        SEARCH: CatCMA as usual, from the run's start or from a random one.
        DAMPED_SEARCH: The same with a more damped step size, which sees past more ruggedness.
        POLISH: The incumbent's own Gaussian goes on, with its categories and integers fixed.
        SCREENING: One generation of that Gaussian, with one category changed. If the scores lie no
            further apart than before, that category does not move the optimum of the reals.
        NEIGHBOUR_SEARCH: A wide search from the incumbent, with one change fixed.
        COORDINATE_SCAN: One generation of copies of the incumbent, each with one coordinate
            sampled anew.
        DISCRETE_STEP: One generation of the discrete search, with the incumbent's reals.
        RESUMED_SEARCH: The Gaussian of a neighbour that has won goes on, with every variable free.
        REFINING_SEARCH: A narrow new search around what a scan or the discrete search has found.
        ANNEALING: A cycle of the annealer, with the incumbent's values for all other variables.
    """

    SEARCH = 0
    DAMPED_SEARCH = 1
    POLISH = 2
    SCREENING = 3
    NEIGHBOUR_SEARCH = 4
    COORDINATE_SCAN = 5
    DISCRETE_STEP = 6
    RESUMED_SEARCH = 7
    REFINING_SEARCH = 8
    ANNEALING = 9


RANDOM_SEARCHES = Phase.SEARCH, Phase.DAMPED_SEARCH
# The phases in which CatCMA runs with every variable free.
SEARCHES = *RANDOM_SEARCHES, Phase.RESUMED_SEARCH, Phase.REFINING_SEARCH


def is_one_of(phase: jax.Array, *phases: Phase) -> jax.Array:
    """`()`, whether the `()` value of a phase is that of one of `phases`."""
    return functools.reduce(jnp.logical_or, (phase == each.value for each in phases))


class Opening(NamedTuple):
    """How a phase begins around the incumbent. `None` leaves a field as `restart.py` sets it.

    Attributes:
        resumes: Whether it goes on with the Gaussian that found the incumbent, and not a new one.
        sigma: `()`, the σ of a new one.
        give_up_distance: `()`. The phase is abandoned once its best score lies this many median
            gaps above the incumbent's fitness.
        fixed_plus_one: For each code but the reals, 1 more than the value that the
            phase fixes it at, or 0 if it is free.
    """

    resumes: jax.typing.ArrayLike | None = None
    sigma: jax.typing.ArrayLike | None = None
    give_up_distance: jax.typing.ArrayLike | None = None
    fixed_plus_one: Point | None = None
