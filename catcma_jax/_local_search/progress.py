"""When a phase of the local search is over.

One that has improved on the incumbent is over when it has converged far enough. Any other is over
when it can no longer be expected to.
"""

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.run import Run
from catcma_jax._kernels.ranking import row_at
from catcma_jax._kernels.reductions import greatest, rows_differ
from catcma_jax._local_search.discrete import search as discrete
from catcma_jax._local_search.state import LocalSearchState, Phase
from catcma_jax._space.point import Point

_MEMORY = 0.5  # the weight that running means give to the generations before
_STEEPEST_RISE = 30  # of the median gap, in one generation
_LEAST_AGE = 3
# Among selected points, the median counts as at most this many times as far off as the second best.
_MEDIAN_OVER_SECOND = 4
# A search with categories has converged far enough at a median gap of this share of the score
# range: at first; at first if branches or a discrete search may well change them; and later.
_FIRST_TOLERANCE, _COARSE_FIRST_TOLERANCE, _LATER_TOLERANCE = 1e-10, 1e-4, 1e-14
_NEIGHBOUR_TOLERANCE = 0.01  # the same for a neighbour's search, as a share of its improvement
# A phase without improvement is abandoned at this share of its first median gap.
_SEARCH_EXHAUSTED, _NEIGHBOUR_EXHAUSTED = 1e-5, 1e-9
_NARROW = 0.05  # of the first spread. If scans come early, a search pauses for them here.
# Without reals, a search may stagnate for so many generations, and so many more samples for each
# integer of so many steps.
_LEAST_PATIENCE, _SAMPLES_FOR_AN_INTEGER, _WIDE_RANGE = 6, 10, 16
_SELECTIVE_PATIENCE = 30


def observe(
    config: Config, state: LocalSearchState, old: Run, new: Run, points: Point, ranking: Ranking
) -> LocalSearchState:
    """The state after a generation with these points and this ranking has made `new` from `old`."""
    before, now = old.incumbent.best_feasible_fitness, new.incumbent.best_feasible_fitness
    improvement = jnp.nan_to_num(state.improvement + jnp.where(now < before, before - now, 0))
    age, gap = state.age + 1, _median_gap(config, state, ranking)
    state = state.replace(
        age=age,
        improvement=improvement,
        median_gap=gap,
        first_median_gap=jnp.where(age > 1, state.first_median_gap, gap),
        score_range=_score_range(state, points, ranking),
    )
    has_converged = _has_converged(config, state, ranking.best_score, new.termination.stagnation)
    if state.has_failures is not None and (g := new.distribution.gaussian):
        has_failure = greatest(ranking.scores) == jnp.inf
        state = state.replace(has_failures=jnp.where(has_failure, 1, state.has_failures))
        is_narrow = greatest(g.deviations()[: config.coordinates.real_count]) < _NARROW
        has_converged |= state.scans_early & state.is_searching() & is_narrow
    is_over = jnp.where(
        improvement > 0, has_converged, _is_futile(state, ranking.best_score, before)
    )
    if discrete.is_used(config) and not config.coordinates.real_count:
        is_over |= new.termination.stagnation >= _discrete_patience(config)
    is_over &= (age >= _LEAST_AGE) & (ranking.best_score < jnp.inf)
    is_over |= state.is_in(Phase.SCREENING, Phase.COORDINATE_SCAN, Phase.DISCRETE_STEP)
    return state.replace(is_over=is_over.astype(jnp.int32))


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


def _median_gap(config: Config, state: LocalSearchState, ranking: Ranking) -> jax.Array:
    """`()`, the running mean of the median gap, with this generation's in it."""
    best, median = ranking.best_score, ranking.median_score
    if config.components.proposer.selects_points:  # most of its points may be far afield
        second = row_at(ranking.scores, ranking.ranks, 1)
        median = jnp.minimum(median, best + _MEDIAN_OVER_SECOND * (second - best))
    latest, old = jnp.nan_to_num(median - best), state.median_gap
    # A median that happens to have a changed category would be remembered for a long time.
    limited = jnp.where(old > 0, jnp.minimum(latest, _STEEPEST_RISE * old), latest)
    return jnp.where(state.age > 0, _MEMORY * old + (1 - _MEMORY) * limited, latest)


def _score_range(state: LocalSearchState, points: Point, ranking: Ranking) -> jax.Array:
    """`()`, a running maximum of the range of scores. It decays only while categories vary."""
    if points.categories is None:
        return state.score_range
    worst = greatest(jnp.where(ranking.scores < jnp.inf, ranking.scores, -jnp.inf))
    do_vary = rows_differ(points.categories)
    old = jnp.where(do_vary, _MEMORY * state.score_range, state.score_range)
    return jnp.maximum(old, jnp.nan_to_num(worst - ranking.best_score, neginf=0))


def _has_converged(
    config: Config, state: LocalSearchState, best_score: jax.Array, stagnation: jax.Array
) -> jax.Array:
    """`()`, whether the median gap has fallen as far as this phase needs."""
    rounding = 2 * float(jnp.finfo(config.dtype).eps) * jnp.abs(best_score)
    has_stagnated = stagnation * config.population_size > 2 * config.coordinates.size
    tolerance = jnp.where(has_stagnated, rounding, 0)
    if len(config.category_counts):
        is_coarse = config.conditions or discrete.is_used(config)
        at_first = _COARSE_FIRST_TOLERANCE if is_coarse else _FIRST_TOLERANCE
        share = jnp.where(state.incumbent_median_gap > 0, _LATER_TOLERANCE, at_first)
        coarse = jnp.maximum(tolerance, share * state.score_range)
        tolerance = jnp.where(state.is_in(Phase.POLISH), tolerance, coarse)
    is_neighbour = state.is_in(Phase.NEIGHBOUR_SEARCH)
    decided = jnp.maximum(tolerance, _NEIGHBOUR_TOLERANCE * state.improvement)
    tolerance = jnp.where(is_neighbour, decided, tolerance)
    # Without reals, equal scores only mean that the margins have yet to do their work.
    can_converge = is_neighbour | bool(config.coordinates.real_count)
    return (state.median_gap <= tolerance) & can_converge & (state.first_median_gap > 0)


def _is_futile(state: LocalSearchState, best_score: jax.Array, to_beat: jax.Array) -> jax.Array:
    """`()`, whether the phase is converging to something no better than the incumbent."""
    gap, distance = state.median_gap, state.give_up_distance
    share = jnp.where(state.is_in(Phase.NEIGHBOUR_SEARCH), _NEIGHBOUR_EXHAUSTED, _SEARCH_EXHAUSTED)
    is_too_far = best_score - distance * gap > to_beat
    return (is_too_far | (gap < share * state.first_median_gap)) & (gap > 0) & (distance > 0)
