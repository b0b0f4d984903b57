"""`COORDINATE_SCAN`: sampling one coordinate of the incumbent anew at a time.

This solves separable objectives with many basins. A proposer that selects its points changes single
coordinates by itself, so with one there are no scans unless evaluations have failed.
"""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.run import Run
from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._kernels.record import Record
from catcma_jax._kernels.reductions import greatest
from catcma_jax._local_search.phase import Opening, Phase
from catcma_jax._local_search.progress import Progress
from catcma_jax._space.point import Point

# A scan's σ is log-uniform, from a quarter of this up to it.
_SIGMA = 0.8
_EARLY_SIGMA = 2
# How many samples of each coordinate may bring little gain before the scans stop.
_IDLE_SAMPLES = 90
_EARLY_IDLE_SAMPLES = 20
_MUCH_GAIN = 0.03  # of what the sequence of scans has gained
_NARROW = 0.05  # of the first spread. If scans come early, a search pauses for them here.


class Scans(Record):
    """What the coordinate scans have gained. Each array is `()`.

    Attributes:
        idle: How many have gone by since one gained much.
        improvement: What the present sequence of scans has gained in all.
        has_failures: 1 once an evaluation has failed, or `None` if that would change nothing.
    """

    idle: jax.Array
    improvement: jax.Array
    has_failures: jax.Array | None

    @classmethod
    def none_yet(cls, config: Config, zero: jax.Array) -> Self:
        """The record before any scan. `zero` is a `()` score."""
        count = zero.astype(jnp.int32)
        is_costly = config.components.proposer.selects_points and config.coordinates.real_count > 1
        return cls(idle=count, improvement=zero, has_failures=count if is_costly else None)

    @property
    def come_early(self) -> jax.Array:
        """`()`, whether searches pause for scans long before they have converged.

        Regions that fail make local optima along their edges, and cut off better regions. With
        costly evaluations, converging on the first such optimum would take the whole budget.
        """
        if self.has_failures is None:
            return jnp.zeros_like(self.idle, bool)
        return self.has_failures > 0

    def observed(self, ranking: Ranking) -> Self:
        """The record after a generation of any phase, which may have had failures."""
        if self.has_failures is None:
            return self
        has_failure = greatest(ranking.scores) == jnp.inf
        return self.replace(has_failures=jnp.where(has_failure, 1, self.has_failures))

    def should_pause(self, config: Config, g: Gaussian | None) -> jax.Array | bool:
        """`()`, whether a search whose Gaussian is `g` should now pause for early scans."""
        if self.has_failures is None or g is None:
            return False
        widest = greatest(g.deviations()[: config.coordinates.real_count])
        return self.come_early & (widest < _NARROW)

    def after(self, ended: Progress) -> Self:
        """The record once a phase has `ended`."""
        was_scan = ended.is_in(Phase.COORDINATE_SCAN)
        improvement = jnp.where(was_scan, jnp.nan_to_num(self.improvement + ended.improvement), 0)
        has_gained_much = was_scan & (ended.improvement > _MUCH_GAIN * improvement)
        idle = jnp.where(has_gained_much, 0, self.idle + was_scan)
        return self.replace(idle=idle, improvement=improvement)

    def before(self, phase: jax.Array) -> Self:
        """The record once this `()` phase has begun. A refined incumbent deserves new scans."""
        return self.replace(idle=jnp.where(phase == int(Phase.REFINING_SEARCH), 0, self.idle))

    def may_pay(self, config: Config) -> jax.Array:
        """`()`, whether another scan is worth its evaluations."""
        n = config.coordinates.size
        is_usual = n > 1 and not config.components.proposer.selects_points
        has_patience = self.idle * config.population_size < n * _idle_samples(config)
        return has_patience & (self.come_early | is_usual)

    def openings(self, incumbent: Point, uniform: jax.Array) -> dict[Phase, Opening]:
        """How a scan begins, given a `()` uniform draw. Only reals and integers are free."""
        levels = jax.tree.map(jnp.zeros_like, incumbent.levels)
        sigma = jnp.where(self.come_early, _EARLY_SIGMA, _SIGMA) * 4**-uniform
        fixed = Point(None, levels, *jax.tree.map(lambda x: x + 1, incumbent.unordered))
        return {Phase.COORDINATE_SCAN: Opening(sigma=sigma, fixed_plus_one=fixed)}


def scanned_points(config: Config, run: Run, samples: Point, where: jax.Array) -> Point:
    """`(λ, ...)` samples, which keep only one coordinate each where the `()` mask holds.

    The rows take the coordinates in turn, and have the incumbent's for all the others.
    """
    n = config.coordinates.size
    if n < 2:
        return samples
    size = config.population_size
    scanned = (run.generation % n * (size % n) + jnp.arange(size, dtype=jnp.int32)[:, None]) % n
    is_other = scanned[:, None] != jnp.arange(n, dtype=jnp.int32)[:, None]
    stays = jnp.split(where & is_other, [config.coordinates.real_count], axis=1)
    by_kind = zip([*stays, *[jnp.array(False)] * 2], run.incumbent.point, samples, strict=True)
    return Point(*(None if x is None else jnp.where(stay, own, x) for stay, own, x in by_kind))


def _idle_samples(config: Config) -> jax.Array | int:
    """How many samples of each coordinate may bring little gain before the scans stop."""
    if config.components.proposer.selects_points:
        return _EARLY_IDLE_SAMPLES
    if config.coordinates.real_count or not (grid := config.coordinates.levels):
        return _IDLE_SAMPLES
    return jnp.minimum(2 * (grid.last.max(axis=0) - 1), _IDLE_SAMPLES)  # fewer for few values
