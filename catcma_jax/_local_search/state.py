"""The phases of the local search, and what it remembers."""

import enum
import functools

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._kernels.record import Record
from catcma_jax._space.point import Point


class Phase(enum.IntEnum):
    """What a run is doing between two restarts. Checkpoints store the values.

    Attributes:
        SEARCH: CatCMA as usual.
        DAMPED_SEARCH: The same with a more damped step size, which sees past more ruggedness.
        POLISH: The incumbent's own Gaussian goes on, with its categories and integers fixed.
        SCREENING: One generation of that Gaussian, with one category changed. If the scores lie no
            further apart than before, that category does not move the optimum of the reals.
        NEIGHBOUR_SEARCH: A wide search from the incumbent, with one change fixed.
        COORDINATE_SCAN: One generation of copies of the incumbent, each with one coordinate
            sampled anew.
        DISCRETE_STEP: One generation of the discrete search, with the incumbent's reals.
    """

    SEARCH = 0
    DAMPED_SEARCH = 1
    POLISH = 2
    SCREENING = 3
    NEIGHBOUR_SEARCH = 4
    COORDINATE_SCAN = 5
    DISCRETE_STEP = 6


class FollowUp(enum.IntEnum):
    """What a new incumbent still needs, by the phase that found it. Checkpoints store the values.

    Attributes:
        NONE: Nothing.
        POLISH: A search found it, and ended early so that the neighbours could be tried first.
        RESUME: A neighbour won. Its Gaussian goes on as a search, with every variable free.
        REFINE: A coordinate scan or the discrete search found it. A narrow new search begins
            around it.
    """

    NONE = 0
    POLISH = 1
    RESUME = 2
    REFINE = 3


class LocalSearchState(Record):
    """Where a run is in its local search. It begins as zeros, and has `()` arrays.

    Attributes:
        phase: The present `Phase`.
        age: Its generations so far.
        is_over: 1 once it has nothing more to show.
        neighbour: The index of the neighbour that was tried last; see `neighbours.py`.
        neighbours_passed: How many indices have gone by since a search last found the incumbent.
            Each pass through them all is a *sweep*.
        follow_up: The `FollowUp` that is pending.
        idle_scans: How many coordinate scans have gone by since one gained much.
        improvement: How far the incumbent's fitness has fallen in this phase. A follow-up begins
            with a tiny one, so that it counts as having found the incumbent.
        median_gap: A running mean of the median gap in this phase.
        first_median_gap: That of its first generation.
        score_range: How far the worst score has lately been above the best: about what a wrong
            category costs.
        give_up_distance: The phase is abandoned once its best score lies this many median gaps
            above the incumbent's fitness. 0 means never.
        scan_improvement: What the present sequence of coordinate scans has gained in all.
        incumbent_median_gap: The median gap of `incumbent_gaussian`.
        incumbent_gaussian: The Gaussian as it was at the end of the phase that found the incumbent.
        fixed_plus_one: For each integer and categorical variable, 1 more than the code that this
            phase has fixed it at, or 0 if it is free.
        has_failures: 1 once an evaluation has failed, or `None` if that would change nothing.
    """

    phase: jax.Array
    age: jax.Array
    is_over: jax.Array
    neighbour: jax.Array
    neighbours_passed: jax.Array
    follow_up: jax.Array
    idle_scans: jax.Array
    improvement: jax.Array
    median_gap: jax.Array
    first_median_gap: jax.Array
    score_range: jax.Array
    give_up_distance: jax.Array
    scan_improvement: jax.Array
    incumbent_median_gap: jax.Array
    incumbent_gaussian: Gaussian | None
    fixed_plus_one: Point
    has_failures: jax.Array | None

    @classmethod
    def zeros(
        cls, config: Config, g: Gaussian | None, point: Point, like: jax.Array
    ) -> "LocalSearchState":
        """The first state, for a Gaussian, a point and `()` scores like these."""
        counts, scores = jnp.zeros_like(like, jnp.int32), jnp.zeros_like(like)
        g, fixed = jax.tree.map(jnp.zeros_like, (g, point._replace(reals=None)))
        is_costly = config.components.proposer.selects_points and config.coordinates.real_count > 1
        last = g, fixed, counts if is_costly else None
        return cls(*[counts] * 7, *[scores] * 7, *last)  # type: ignore[call-arg, arg-type]

    @property
    def scans_early(self) -> jax.Array:
        """`()`, whether searches pause for coordinate scans long before they have converged.

        Regions that fail make local optima along their edges, and cut off better regions. With
        costly evaluations, converging on the first such optimum would take the whole budget.
        """
        return (
            jnp.zeros_like(self.age, bool) if self.has_failures is None else self.has_failures > 0
        )

    @property
    def fixed_codes(self) -> Point:
        """The codes that this phase has fixed, with -1 for a free variable."""
        return jax.tree.map(lambda x: x - 1, self.fixed_plus_one)

    def is_in(self, *phases: Phase) -> jax.Array:
        """`()`, whether the present phase is one of these."""
        return functools.reduce(jnp.logical_or, (self.phase == phase.value for phase in phases))

    def is_searching(self) -> jax.Array:
        """`()`, whether the present phase is an ordinary search, with every variable free."""
        return self.is_in(Phase.SEARCH, Phase.DAMPED_SEARCH)
