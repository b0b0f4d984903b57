"""Termination criteria. They compare scores only with each other, so scale plays no part."""

import enum
import math
from collections.abc import Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.outcome import Incumbent
from catcma_jax._distributions.gaussian import GREATEST_DEVIATION, Gaussian
from catcma_jax._kernels.record import Record
from catcma_jax._kernels.reductions import greatest

_Member = TypeVar("_Member", bound=enum.IntEnum)

# A real has collapsed when its spread is this share of what it started with.
_COLLAPSED = 1e-13
# A change of the best score is negligible below this share of its distance to the incumbent's.
_NEGLIGIBLE_SHARE = 0.01


class Status(enum.IntEnum):
    """Why a run has stopped or should. It compares with `state.status` and `result.status`.

    Attributes:
        RUNNING: The search is making progress.
        CONVERGED: It has settled, so that further generations give the same best value; or with
            `jit=False`, it has evaluated every point of its space.
        STALLED: It has not improved for a long time, the objective is constant, or a phase of the
            local search has ended.
        DIVERGED: Its spread has grown without bound, or the objective gave -inf.
        NO_FINITE_VALUE: Every value so far was NaN or +inf. The search keeps looking, unless
            `where` has left it no legal point.
        TARGET_REACHED: `minimize` found a value at or below its target.
        BUDGET_SPENT: `minimize` used up its evaluations.
        TIME_SPENT: `minimize` used up its `max_seconds`.
        STOPPED: The callback of `minimize`, an error or Ctrl-C ended it.
    """

    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    DIVERGED = 3
    NO_FINITE_VALUE = 4
    TARGET_REACHED = 5
    BUDGET_SPENT = 6
    TIME_SPENT = 7
    STOPPED = 8


class TerminationState(Record):
    """What the criteria remember since the last restart. All are `()`.

    Attributes:
        previous_best: The best score of the previous generation.
        best_median: The lowest median score of any generation.
        unchanged: Generations in a row with an unchanged best score, or with collapsed reals.
        stagnation: Generations since `best_median` fell or the ranker showed progress. It stays 0
            unless the objective is deterministic.
    """

    previous_best: jax.Array
    best_median: jax.Array
    unchanged: jax.Array
    stagnation: jax.Array


def init(like: jax.Array) -> TerminationState:
    """The state before any generation. `like` is a `()` array that gives the dtype and lanes."""
    highest, zero = jnp.full_like(like, jnp.finfo(like.dtype).max), jnp.zeros_like(like, jnp.int32)
    return TerminationState(highest, highest, zero, zero)


def observe(
    config: Config,
    state: TerminationState,
    g: Gaussian | None,
    ranking: Ranking,
    incumbent: Incumbent,
    is_deterministic: jax.Array | bool,
) -> TerminationState:
    """The state after a generation, given the Gaussian that drew it and the incumbent it led to.

    Unless the objective `is_deterministic`, scores that stay the same or fail to improve say
    nothing, and only a collapsed Gaussian counts.
    """
    best, median = ranking.best_score, ranking.median_score
    best_ever, eps = incumbent.best_feasible_fitness, float(jnp.finfo(config.dtype).eps)
    # There is no point in converging finely on an optimum far worse than one found before.
    tolerance = 2 * eps * jnp.abs(best) + _NEGLIGIBLE_SHARE * (best - best_ever)
    is_unchanged = (jnp.abs(best - state.previous_best) <= tolerance) & (best < jnp.inf)
    is_unchanged &= is_deterministic
    has_best_median = median + 2 * eps * jnp.abs(median) < state.best_median
    has_improved = has_best_median | ranking.shows_progress
    # Along a narrow ridge, steps that are each lost in the rounding still add up.
    is_unchanged &= ~has_improved | (best > best_ever)
    if g is not None and config.coordinates.reals:
        is_unchanged |= _widest_spread(config, g) < 0
    # A run that has converged stays so until it really improves: rounding errors do not count.
    is_unchanged |= (state.unchanged >= _patience(config)) & ~has_improved
    return TerminationState(
        previous_best=jnp.nan_to_num(best),
        best_median=jnp.where(has_best_median, jnp.nan_to_num(median), state.best_median),
        unchanged=jnp.where(is_unchanged, state.unchanged + 1, 0),
        stagnation=jnp.where(~has_improved & is_deterministic, state.stagnation + 1, 0),
    )


def status(
    config: Config, state: TerminationState, g: Gaussian | None, incumbent: Incumbent
) -> jax.Array:
    """The `()` `Status` of a run with this state, Gaussian and incumbent."""
    has_settled = state.unchanged >= _patience(config)
    has_varied = ~jnp.asarray(incumbent.is_objective_constant) & ~incumbent.has_no_fitness
    has_diverged = incumbent.best_feasible_fitness == -jnp.inf
    if g is not None and config.coordinates.reals:
        # On a plateau the spread drifts, which says nothing of the objective.
        is_too_wide = _widest_spread(config, g) > GREATEST_DEVIATION / 100
        has_diverged |= is_too_wide & has_varied & ~has_settled
    criteria = {
        Status.STALLED: has_settled | (state.stagnation >= 30 + 3 * _patience(config)),
        Status.CONVERGED: has_settled & has_varied,
        Status.DIVERGED: has_diverged,
        Status.NO_FINITE_VALUE: incumbent.has_no_fitness,
    }
    return last_that_applies(criteria)


def is_finished(status: jax.Array) -> jax.Array:
    """Whether a run with this status has converged, stalled or diverged."""
    return (status >= int(Status.CONVERGED)) & (status <= int(Status.DIVERGED))


def can_build_on(incumbent: Incumbent, status: jax.Array) -> jax.Array:
    """`()`, whether a restart may begin from the incumbent: it is finite, and has not diverged."""
    return jnp.isfinite(incumbent.outcome.fitness) & (status != int(Status.DIVERGED))


def last_that_applies(
    conditions: Mapping[_Member, jax.Array], otherwise: jax.Array | int = 0
) -> jax.Array:
    """The value of the last enum member whose `()` condition holds, or else `otherwise`."""
    chosen = jnp.asarray(otherwise, jnp.int32)
    for member, applies in conditions.items():
        chosen = jnp.where(applies, member.value, chosen)
    return chosen


def _widest_spread(config: Config, g: Gaussian) -> jax.Array:
    """`()`, the most by which a real's standard deviation exceeds its resolution."""
    resolution = jnp.maximum(_COLLAPSED, jnp.finfo(config.dtype).eps * jnp.abs(g.mean))
    return greatest((g.deviations() - resolution)[: config.coordinates.real_count])


def _patience(config: Config) -> int:
    """Generations for C to adapt, and for the margins to try each change of one variable."""
    discrete = config.integer_count + len(config.category_counts)
    # A category has no neighbours that point the way to it, so it gets several tries.
    tries = max(2, 5 * (config.category_counts.max(initial=1) - 1))
    samples = 10 * config.coordinates.size + discrete * tries / config.variant.mutation_share
    samples += config.arrangements.move_count if config.arrangements else 0
    return 10 + math.ceil(samples / config.population_size)
