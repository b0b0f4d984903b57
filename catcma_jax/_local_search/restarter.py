"""The restarter of the default variant."""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core import termination
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.outcome import Incumbent, Outcome
from catcma_jax._core.protocols import Inits, Restarter
from catcma_jax._core.run import Run
from catcma_jax._core.termination import Status
from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels.lanes import where_needed
from catcma_jax._kernels.record import select
from catcma_jax._local_search import progress, schedule
from catcma_jax._local_search.discrete.search import DiscreteSearch, is_used
from catcma_jax._local_search.state import LocalSearchState, Phase
from catcma_jax._space.point import Point, overridden

_DAMPING = 4  # the factor on d_σ in a damped search


class LocalSearch(Restarter):
    """Takes a run from phase to phase. `progress` says when one is over, and `schedule` what next.

    Attributes:
        state: The present phase, and what earlier ones have found.
        discrete: The state of the discrete search, or `None` if this space has none.
    """

    state: LocalSearchState
    discrete: DiscreteSearch | None

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        like = incumbent.worst_fitness
        state = LocalSearchState.zeros(config, distribution.gaussian, incumbent.point, like)
        return cls(state, DiscreteSearch.zeros(config, incumbent) if is_used(config) else None)

    def restart(
        self, config: Config, run: Run, inits: Inits, when: jax.Array
    ) -> tuple[Self, Distribution]:
        is_forced, continues = ~self.is_due(run.status), self.continues_search
        state, d = schedule.next_phase(config, self.state, run, inits, when, is_forced, continues)
        if self.discrete is None:
            return type(self)(state, None), d

        def step(discrete: DiscreteSearch) -> DiscreteSearch:
            return discrete.step(config, run.incumbent, ~jnp.asarray(continues), run.key)

        is_step = state.is_in(Phase.DISCRETE_STEP)
        return type(self)(state, where_needed(is_step, step, self.discrete)), d

    def is_due(self, status: jax.Array) -> jax.Array:
        return termination.is_finished(status) | (self.state.is_over > 0)

    @property
    def continues_search(self) -> jax.Array | bool:
        if self.discrete is None:
            return False
        return self.state.is_in(Phase.DISCRETE_STEP) & (self.discrete.is_last_generation == 0)

    def observe(
        self, config: Config, old: Run, new: Run, points: Point, outcomes: Outcome, ranking: Ranking
    ) -> tuple[Self, jax.Array]:
        state = progress.observe(config, self.state, old, new, points, ranking)
        # A search that is over can still go on, if the caller never restarts. Other phases cannot.
        has_stalled = (state.is_over > 0) & ~state.is_searching() & (new.status == 0)
        status = jnp.where(has_stalled, int(Status.STALLED), new.status)
        discrete = self.discrete and self.discrete.told(config, points, outcomes)
        return type(self)(state, discrete), status

    @property
    def fixed_codes(self) -> Point:
        return self.state.fixed_codes

    def adjust_points(self, config: Config, run: Run, points: Point) -> Point:
        points, n = overridden(points, self.fixed_codes), config.coordinates.size
        if self.discrete is not None:
            proposed = self.discrete.points(config, run.incumbent, points)
            points = select(self.state.is_in(Phase.DISCRETE_STEP), proposed, points)
        if n < 2:
            return points
        # In a scan, the rows take the coordinates in turn. The others stay at the incumbent's.
        size, real_count = config.population_size, config.coordinates.real_count
        scanned = (run.generation % n * (size % n) + jnp.arange(size, dtype=jnp.int32)[:, None]) % n
        is_other = scanned[:, None] != jnp.arange(n, dtype=jnp.int32)[:, None]
        stays = jnp.split(self.state.is_in(Phase.COORDINATE_SCAN) & is_other, [real_count], axis=1)
        by_kind = zip([*stays, jnp.array(False)], run.incumbent.point, points, strict=True)
        return Point(*(None if x is None else jnp.where(stay, own, x) for stay, own, x in by_kind))

    def adjust_rates(self, rates: Rates) -> Rates:
        if rates.d_sigma is None:
            return rates
        factor = jnp.where(self.state.is_in(Phase.DAMPED_SEARCH), _DAMPING, 1)
        return rates.replace(d_sigma=factor * rates.d_sigma)
