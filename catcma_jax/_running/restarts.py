"""Restart strategies, as the stages that a search goes through."""

import dataclasses

from catcma_jax._optimiser.catcma import CatCMA
from catcma_jax._running.search import Stage

STRATEGIES = (None, "fresh", "ipop", "auto")

# Each population size is compiled by itself, and one that gets few generations is of no use.
_MOST_DOUBLINGS = 6
_LEAST_GENERATIONS = 50


def stages(optimiser: CatCMA, restarts: str | None, budget: int, jit: bool) -> list[Stage]:
    """The stages of a strategy. IPOP's last one restarts at its own size."""
    optimisers = [optimiser]
    while restarts == "ipop" and len(optimisers) <= _MOST_DOUBLINGS:
        size = 2 * optimisers[-1].population_size
        if size * _LEAST_GENERATIONS > budget:
            break
        try:
            optimisers.append(CatCMA._of(dataclasses.replace(optimiser._plan, size=size)))
        except ValueError:  # past a limit of size
            break
    return [
        Stage(
            optimiser=each,
            restarts=restarts is not None and each is optimisers[-1],
            nearby=restarts == "auto",
            least_evaluations=each.population_size if jit else 1,
        )
        for each in optimisers
    ]
