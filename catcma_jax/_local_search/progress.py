"""The present phase of the local search, and when it is over.

One that has improved on the incumbent is over when it has converged far enough. Any other is over
when it can no longer be expected to.
"""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.run import Run
from catcma_jax._kernels.ranking import row_at
from catcma_jax._kernels.record import Record
from catcma_jax._kernels.reductions import greatest, rows_differ
from catcma_jax._local_search.discrete import search as discrete
from catcma_jax._local_search.phase import SEARCHES, Phase, is_one_of
from catcma_jax._space.point import Point

_MEMORY = 0.5  # the weight that running means give to the generations before
_STEEPEST_RISE = 30  # of the median gap, in one generation
_LEAST_AGE = 3
# Among selected points, the median counts as at most this many times as far off as the second best.
_MEDIAN_OVER_SECOND = 4
# A search with categories has converged far enough at a median gap of this share of its scores.
_FIRST_TOLERANCE = 1e-10
_COARSE_FIRST_TOLERANCE = 1e-4  # if another phase may well change the choices
_LATER_TOLERANCE = 1e-14
_NEIGHBOUR_TOLERANCE = 0.01  # the same for a neighbour's search, as a share of its improvement
# A phase without improvement is abandoned at this share of its first median gap.
_SEARCH_EXHAUSTED = 1e-5
_NEIGHBOUR_EXHAUSTED = 1e-9
# Without reals, a search may stagnate for so many generations.
_LEAST_PATIENCE = 6
_SELECTIVE_PATIENCE = 30  # with a proposer that selects its points
_SAMPLES_FOR_AN_INTEGER = 10  # further ones, for each integer with a wide range
_WIDE_RANGE = 16  # steps


class Progress(Record):
    """The present phase. Its arrays are `()`, but for the fixed codes.

    Attributes:
        phase: Which `Phase` it is.
        age: Its generations so far.
        is_over: 1 once it has nothing more to show.
        improvement: How far the incumbent's fitness has fallen in it. A follow-up begins with a
            tiny one, so that it counts as having found the incumbent.
        median_gap: A running mean of its median gap.
        first_median_gap: That of its first generation.
        score_range: How far the worst score has lately been above the best: about what a wrong
            category costs.
        give_up_distance: As in its `Opening`. 0 means never.
        fixed_plus_one: As in its `Opening`.
    """

    phase: jax.Array
    age: jax.Array
    is_over: jax.Array
    improvement: jax.Array
    median_gap: jax.Array
    first_median_gap: jax.Array
    score_range: jax.Array
    give_up_distance: jax.Array
    fixed_plus_one: Point

    @classmethod
    def first(cls, point: Point, zero: jax.Array) -> Self:
        """A `Phase.SEARCH` that never gives up. `point` is any one, and `zero` a `()` score."""
        count = zero.astype(jnp.int32)
        return cls(
            phase=count,
            age=count,
            is_over=count,
            improvement=zero,
            median_gap=zero,
            first_median_gap=zero,
            score_range=zero,
            give_up_distance=zero,
            fixed_plus_one=jax.tree.map(jnp.zeros_like, point._replace(reals=None)),
        )

    @property
    def has_won(self) -> jax.Array:
        """`()`, whether this phase has found the incumbent."""
        return self.improvement > 0

    @property
    def fixed_codes(self) -> Point:
        """The codes that this phase has fixed, with -1 for a free variable."""
        return jax.tree.map(lambda x: x - 1, self.fixed_plus_one)

    def is_in(self, *phases: Phase) -> jax.Array:
        """`()`, whether the present phase is one of these."""
        return is_one_of(self.phase, *phases)

    def observed(
        self,
        config: Config,
        old: Run,
        new: Run,
        points: Point,
        ranking: Ranking,
        is_first: jax.Array,
        should_pause: jax.Array | bool,
    ) -> Self:
        """The progress after one more generation.

        Args:
            config: The run's.
            old: The run before the generation.
            new: The run after it.
            points: Its `(λ, ...)` points.
            ranking: Their order.
            is_first: `()`, whether no earlier phase has converged on an incumbent.
            should_pause: `()`, whether a search that has won is over although it has not converged.
        """
        before = old.incumbent.best_feasible_fitness
        now = new.incumbent.best_feasible_fitness
        gap = self._next_median_gap(config, ranking)
        progress = self.replace(
            age=self.age + 1,
            improvement=jnp.nan_to_num(self.improvement + jnp.where(now < before, before - now, 0)),
            median_gap=gap,
            first_median_gap=jnp.where(self.age > 0, self.first_median_gap, gap),
            score_range=self._next_score_range(points, ranking),
        )
        stagnation = new.termination.stagnation
        has_converged = progress._has_converged(config, ranking.best_score, stagnation, is_first)
        has_converged |= self.is_in(*SEARCHES) & should_pause
        is_futile = progress._is_futile(ranking.best_score, before)
        is_over = jnp.where(progress.has_won, has_converged, is_futile)
        if (discrete.is_used(config) or config.arrangements) and not config.coordinates.real_count:
            is_over |= stagnation >= _discrete_patience(config)
        is_over &= (progress.age >= _LEAST_AGE) & (ranking.best_score < jnp.inf)
        is_over |= self.is_in(Phase.SCREENING, Phase.COORDINATE_SCAN, Phase.DISCRETE_STEP)
        if annealer := new.distribution.annealer:
            is_over = jnp.where(annealer.is_alone > 0, annealer.has_ended_a_cycle, is_over)
        return progress.replace(is_over=is_over.astype(jnp.int32))

    def _next_median_gap(self, config: Config, ranking: Ranking) -> jax.Array:
        """`()`, the running mean of the median gap, with that of a new `ranking` in it."""
        best = ranking.best_score
        median = ranking.median_score
        if config.components.proposer.selects_points:  # most of its points may be far afield
            second = row_at(ranking.scores, ranking.ranks, 1)
            median = jnp.minimum(median, best + _MEDIAN_OVER_SECOND * (second - best))
        latest = jnp.nan_to_num(median - best)
        old = self.median_gap
        # A median that happens to have a changed category would be remembered for a long time.
        limited = jnp.where(old > 0, jnp.minimum(latest, _STEEPEST_RISE * old), latest)
        return jnp.where(self.age > 0, _MEMORY * old + (1 - _MEMORY) * limited, latest)

    def _next_score_range(self, points: Point, ranking: Ranking) -> jax.Array:
        """`()`, a running maximum of the range of scores. It decays only while choices vary.

        Those are categories and arrangements.
        """
        if not (unordered := jax.tree.leaves(points.unordered)):
            return self.score_range
        worst = greatest(jnp.where(ranking.scores < jnp.inf, ranking.scores, -jnp.inf))
        do_vary = rows_differ(jnp.concatenate(unordered, axis=1))
        old = jnp.where(do_vary, _MEMORY * self.score_range, self.score_range)
        return jnp.maximum(old, jnp.nan_to_num(worst - ranking.best_score, neginf=0))

    def _has_converged(
        self, config: Config, best_score: jax.Array, stagnation: jax.Array, is_first: jax.Array
    ) -> jax.Array:
        """`()`, whether the median gap has fallen as far as this phase needs."""
        rounding = 2 * float(jnp.finfo(config.dtype).eps) * jnp.abs(best_score)
        has_stagnated = stagnation * config.population_size > 2 * config.coordinates.size
        tolerance = jnp.where(has_stagnated, rounding, 0)
        if any(config.code_counts.unordered):
            is_coarse = config.conditions or config.arrangements or discrete.is_used(config)
            at_first = _COARSE_FIRST_TOLERANCE if is_coarse else _FIRST_TOLERANCE
            share = jnp.where(is_first | bool(config.arrangements), at_first, _LATER_TOLERANCE)
            coarse = jnp.maximum(tolerance, share * self.score_range)
            tolerance = jnp.where(self.is_in(Phase.POLISH), tolerance, coarse)
        is_neighbour = self.is_in(Phase.NEIGHBOUR_SEARCH)
        decided = jnp.maximum(tolerance, _NEIGHBOUR_TOLERANCE * self.improvement)
        tolerance = jnp.where(is_neighbour, decided, tolerance)
        # Without reals, equal scores only mean that the margins have yet to do their work.
        can_converge = is_neighbour | bool(config.coordinates.real_count)
        return (self.median_gap <= tolerance) & can_converge & (self.first_median_gap > 0)

    def _is_futile(self, best_score: jax.Array, to_beat: jax.Array) -> jax.Array:
        """`()`, whether the phase is converging to something no better than the incumbent."""
        gap = self.median_gap
        is_neighbour = self.is_in(Phase.NEIGHBOUR_SEARCH)
        share = jnp.where(is_neighbour, _NEIGHBOUR_EXHAUSTED, _SEARCH_EXHAUSTED)
        is_exhausted = gap < share * self.first_median_gap
        is_too_far = best_score - self.give_up_distance * gap > to_beat
        return (is_too_far | is_exhausted) & (gap > 0) & (self.give_up_distance > 0)


def _discrete_patience(config: Config) -> jax.Array | int:
    """Generations without a better median, after which the discrete search does better.

    That takes short steps, so C gets time to adapt to each integer with a wide range. A proposer
    that selects its points gets longer too: it avoids repeats, so its median soon stops improving.
    """
    least = _SELECTIVE_PATIENCE if config.components.proposer.selects_points else _LEAST_PATIENCE
    if not (grid := config.coordinates.levels):
        return least
    wide = jnp.minimum(grid.last / _WIDE_RANGE, 1).sum(axis=0)
    return least + _SAMPLES_FOR_AN_INTEGER * wide / config.population_size
