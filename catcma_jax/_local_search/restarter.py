"""The restarter of the default variant."""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core import termination
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.outcome import Incumbent
from catcma_jax._core.protocols import Inits, Restarter
from catcma_jax._core.run import Run
from catcma_jax._core.termination import Status
from catcma_jax._distributions.rates import Rates
from catcma_jax._local_search import progress, schedule
from catcma_jax._local_search.state import LocalSearchState, Phase
from catcma_jax._space.point import Point, overridden

_DAMPING = 4  # the factor on d_σ in a damped search


class LocalSearch(Restarter):
    """Takes a run from phase to phase. `progress` says when one is over, and `schedule` what next.

    Attributes:
        state: The present phase, and what earlier ones have found.
    """

    state: LocalSearchState

    @classmethod
    def init(cls, config: Config, distribution: Distribution, incumbent: Incumbent) -> Self:
        like = incumbent.worst_fitness
        return cls(LocalSearchState.zeros(distribution.gaussian, incumbent.point, like))

    def restart(self, config: Config, run: Run, inits: Inits) -> tuple[Self, Distribution]:
        is_forced = ~self.is_due(run.status)
        state, distribution = schedule.next_phase(config, self.state, run, inits, is_forced)
        return type(self)(state), distribution

    def is_due(self, status: jax.Array) -> jax.Array:
        return termination.is_finished(status) | (self.state.is_over > 0)

    def observe(
        self, config: Config, old: Run, new: Run, points: Point, ranking: Ranking
    ) -> tuple[Self, jax.Array]:
        state = progress.observe(config, self.state, old, new, points, ranking)
        # A search that is over can still go on, if the caller never restarts. Other phases cannot.
        has_stalled = (state.is_over > 0) & ~state.is_searching() & (new.status == 0)
        return type(self)(state), jnp.where(has_stalled, int(Status.STALLED), new.status)

    @property
    def fixed_codes(self) -> Point:
        return self.state.fixed_codes

    def adjust_points(self, config: Config, run: Run, points: Point) -> Point:
        points, n = overridden(points, self.fixed_codes), config.coordinates.size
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
