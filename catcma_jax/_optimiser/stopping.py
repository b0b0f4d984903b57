"""Stopping rules. They compare objective values only with each other, so scale is no matter."""

import enum
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from catcma_jax._distributions.gaussian import GREATEST_DEVIATION, Gaussian
from catcma_jax._kernels.record import Record
from catcma_jax._optimiser.judge import Judge
from catcma_jax._optimiser.outcome import Ranking
from catcma_jax._optimiser.plan import Plan

# A real has collapsed when its spread is this share of what it started with.
_COLLAPSED = 1e-13
_HOPELESS_PACE = 0.01


class Status(enum.IntEnum):
    """Why a run has stopped or should. It compares with `state.status` and `result.status`.

    Attributes:
        RUNNING: The search is making progress.
        CONVERGED: It has settled: further generations give the same best value.
        STALLED: It has not improved for a long time, or the objective is constant.
        DIVERGED: Its spread has grown without bound, or the objective gave -inf.
        NO_FINITE_VALUE: Every value so far was NaN or +inf. The search keeps looking.
        TARGET_REACHED: `minimize` found a value at or below its target.
        BUDGET_SPENT: `minimize` used up its evaluations.
        TIME_SPENT: `minimize` used up its `max_seconds`.
        STOPPED: The callback of `minimize`, or Ctrl-C, ended it.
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


class Watch(Record):
    """What the rules remember since the last restart. All are `()`.

    Attributes:
        leader: The best value of the previous generation.
        record: The lowest value yet that was good enough to be selected last.
        settled: Generations in a row with an unchanged leader or collapsed reals.
        idle: Generations since `record` fell.
    """

    leader: jax.Array
    record: jax.Array
    settled: jax.Array
    idle: jax.Array


def start(like: jax.Array) -> Watch:
    """A watch that has seen nothing, for values like this `()` one."""
    unseen, zero = jnp.full_like(like, jnp.finfo(like.dtype).max), jnp.zeros_like(like, jnp.int32)
    return Watch(leader=unseen, record=unseen, settled=zero, idle=zero)


def is_finished(status: Any) -> Any:
    """Whether a run with this status has nothing left to gain from its distribution."""
    return (status >= int(Status.CONVERGED)) & (status <= int(Status.DIVERGED))


def has_sound_answer(status: jax.Array, judge: Judge) -> jax.Array:
    """Whether a restart may build on the answer."""
    return jnp.isfinite(judge.outcome.fitness) & (status != int(Status.DIVERGED))


def observe(
    plan: Plan,
    watch: Watch,
    g: Gaussian | None,
    ranking: Ranking,
    median: jax.Array,
    judge: Judge,
) -> Watch:
    """Note a generation's best score and its last selected one."""
    leader, best = ranking.leader, judge.standing
    eps = float(jnp.finfo(plan.dtype).eps)
    # There is no point in polishing an optimum that is far worse than one found before.
    tolerance = 2 * eps * jnp.abs(leader) + _HOPELESS_PACE * (leader - best)
    is_still = (
        (jnp.abs(leader - watch.leader) <= tolerance) & (leader < jnp.inf) & judge.trusts_values
    )
    is_record = median + 2 * eps * jnp.abs(median) < watch.record
    improved = is_record | ranking.is_closing_in
    # Along a narrow ridge, steps that are each lost in the rounding still add up.
    is_still &= ~improved | (leader > best)
    if g is not None and (reals := plan.coordinates.first_level):
        resolution = jnp.maximum(_COLLAPSED, eps * jnp.abs(g.mean))
        is_still |= (g.deviations() - resolution)[:reals].max(axis=0) < 0
    # Once converged, only real progress wakes a run: rounding noise does not.
    is_still |= (watch.settled >= _patience(plan)) & ~improved
    return Watch(
        leader=jnp.nan_to_num(leader),
        record=jnp.where(is_record, jnp.nan_to_num(median), watch.record),
        settled=jnp.where(is_still, watch.settled + 1, 0),
        idle=jnp.where(~improved & judge.trusts_values, watch.idle + 1, 0),
    )


def status(plan: Plan, watch: Watch, g: Gaussian | None, judge: Judge) -> jax.Array:
    """What the rules advise."""
    settled, varied = watch.settled >= _patience(plan), ~judge.is_constant & ~judge.has_no_value
    escaped = judge.standing == -jnp.inf
    if g is not None:
        # On a plateau the spread drifts, which says nothing of the objective.
        escaped |= (g.deviations().max(axis=0) > GREATEST_DEVIATION / 100) & varied & ~settled
    rules = {
        Status.STALLED: settled | (watch.idle >= 30 + 3 * _patience(plan)),
        Status.CONVERGED: settled & varied,
        Status.DIVERGED: escaped,
        Status.NO_FINITE_VALUE: judge.has_no_value,
    }
    return last_that_applies(rules)


def last_that_applies(
    rules: Mapping[Any, jax.Array], otherwise: Any = Status.RUNNING.value
) -> jax.Array:
    """The last member of an enum whose condition holds."""
    chosen = jnp.asarray(otherwise, jnp.int32)
    for verdict, applies in rules.items():
        chosen = jnp.where(applies, verdict.value, chosen)
    return chosen


def _patience(plan: Plan) -> int:
    """Generations for C to adapt, and for the margin to try each change of one variable."""
    discrete = plan.integers + len(plan.heights)
    # A category has no neighbours that point the way to it, so it gets several tries.
    tries = max(2, 5 * (plan.heights.max(initial=1) - 1))
    samples = 10 * plan.coordinates.size + discrete * tries / plan.recipe.mutation_share
    return 10 + math.ceil(samples / plan.size)
