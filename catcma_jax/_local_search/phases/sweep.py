"""`SCREENING` and `NEIGHBOUR_SEARCH`: trying the incumbent's neighbours, one after another.

A *sweep* is one pass through them all. The first tries only categories. Each later one gives its
neighbours more time than the one before.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.run import Run
from catcma_jax._kernels.record import Record
from catcma_jax._local_search import neighbours
from catcma_jax._local_search.basin import Basin
from catcma_jax._local_search.phase import SEARCHES, Opening, Phase
from catcma_jax._local_search.progress import Progress
from catcma_jax._space.point import Point

_SIGMA_FOR_A_CATEGORY = 0.4
_SIGMA_FOR_AN_INTEGER = 0.15
_GIVE_UP_DISTANCE_FOR_A_CATEGORY = 20
_GIVE_UP_DISTANCE_FOR_AN_INTEGER = 1.5
_MOST_DOUBLINGS = 4  # of those distances, one for each sweep
_SWEEPS_WITH_SCREENING = 2
_WIDENING = 3  # a screening whose median gap is this many times the basin's moves the optimum
_CHANCE_OF_A_NEIGHBOUR = 0.8  # after the first sweep, against a random search


class Sweep(Record):
    """Where the run is among the neighbours' indices; see `neighbours.py`.

    Attributes:
        neighbour: `()`, the index of the one that was tried last.
        passed: `()`, how many indices have gone by since a search last found the incumbent.
    """

    neighbour: jax.Array
    passed: jax.Array

    def after(self, ended: Progress) -> Self:
        """The sweep once a phase has `ended`. A search that has won begins a first one."""
        begins_anew = ended.has_won & ended.is_in(*SEARCHES)
        return self.replace(passed=jnp.where(begins_anew, 0, self.passed))

    def past_the_first(self, config: Config) -> Self:
        """The sweep, with any that are left of the first one skipped."""
        return self.replace(passed=jnp.maximum(self.passed, neighbours.index_counts(config)[1]))

    def next_neighbour(
        self, config: Config, run: Run, basin: Basin, uniform: jax.Array
    ) -> "NextNeighbour":
        """The neighbour of the run's incumbent to try next, given a `()` uniform draw."""
        of_categories, total = neighbours.index_counts(config)
        is_screened = never = jnp.zeros_like(self.neighbour, bool)
        if not _has_neighbour_searches(config):
            return NextNeighbour(self, self.neighbour, is_in_first_sweep=never, is_drawn=never)
        last = jnp.where(self.passed > 0, self.neighbour, (uniform * total).astype(jnp.int32))
        seed = run.key[1]  # the second word of a run's key never changes
        index, steps = neighbours.next_neighbour(
            config, run.incumbent.point, last, with_integers=self.passed >= total, seed=seed
        )
        passed = self.passed + steps
        # A proposer that selects its points makes a neighbour search cheap enough.
        may_screen = config.coordinates.real_count and not config.components.proposer.selects_points
        if may_screen and basin.gaussian:
            is_screened = (index < of_categories) & (passed <= _SWEEPS_WITH_SCREENING * total)
            is_screened &= basin.gaussian.sigma > 0
        return NextNeighbour(
            sweep=self.replace(neighbour=index, passed=passed),
            phase=jnp.where(is_screened, int(Phase.SCREENING), int(Phase.NEIGHBOUR_SEARCH)),
            is_in_first_sweep=passed <= total,
            is_drawn=(uniform < _CHANCE_OF_A_NEIGHBOUR) & (steps <= total),
        )

    def openings(self, config: Config, incumbent: Point) -> dict[Phase, Opening]:
        """How the two phases begin, for the present `neighbour`."""
        of_categories, total = neighbours.index_counts(config)
        is_category = self.neighbour < of_categories
        doublings = jnp.clip((self.passed - 1) // max(total, 1), 0, _MOST_DOUBLINGS)
        distance = jnp.where(
            is_category, _GIVE_UP_DISTANCE_FOR_A_CATEGORY, _GIVE_UP_DISTANCE_FOR_AN_INTEGER
        )
        fixed = neighbours.fixed_plus_one(config, incumbent, self.neighbour)
        search = Opening(
            sigma=jnp.where(is_category, _SIGMA_FOR_A_CATEGORY, _SIGMA_FOR_AN_INTEGER),
            give_up_distance=distance.astype(config.dtype) * (1 << doublings).astype(config.dtype),
            fixed_plus_one=fixed,
        )
        arranged = jax.tree.map(lambda x: x + 1, incumbent.arrangements)
        screening = Opening(resumes=True, fixed_plus_one=fixed._replace(arrangements=arranged))
        return {Phase.SCREENING: screening, Phase.NEIGHBOUR_SEARCH: search}


class NextNeighbour(NamedTuple):
    """The neighbour that the next phase would try. Each array is `()`.

    Attributes:
        sweep: The sweep once it has moved on to this neighbour.
        phase: The `Phase` that tries it: a screening or a neighbour search.
        is_in_first_sweep: Whether it belongs to the first sweep.
        is_drawn: Whether chance prefers it to a random search.
    """

    sweep: Sweep
    phase: jax.Array
    is_in_first_sweep: jax.Array
    is_drawn: jax.Array


def has_moved_optimum(config: Config, screening: Progress, basin: Basin) -> jax.Array | bool:
    """`()`, whether a finished screening shows that its category moves the reals' optimum."""
    if not _has_neighbour_searches(config):
        return False
    return screening.median_gap > _WIDENING * basin.median_gap


def _has_neighbour_searches(config: Config) -> bool:
    """Whether the space has neighbours, and they leave something to search again."""
    leaves_variables = config.coordinates.size or config.conditions or config.arrangements
    return bool(neighbours.index_counts(config)[1] and leaves_variables)
