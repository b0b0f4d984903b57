"""An augmented Lagrangian whose coefficients are fitted anew in each generation.

The multipliers are those of the best short step within the constraints, if the fitness and the
constraints were linear. The penalty is as strong as the part of the fitness that they leave
unexplained, so that the search sees a well-conditioned minimum however narrow it is.

A *distance* is a constraint's value in units of its standard deviation among recent points. The
Lagrangian's terms are in standard deviations of the fitness. A constraint *binds* if its
multiplier is positive.
"""

import jax
import jax.numpy as jnp

from catcma_jax._constraints import moments, violation
from catcma_jax._constraints.moments import Moments, Sample
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.outcome import Outcome
from catcma_jax._kernels.loops import repeat
from catcma_jax._kernels.pivoting import pivoted
from catcma_jax._kernels.ranking import only_first, rank
from catcma_jax._kernels.record import Record
from catcma_jax._kernels.reductions import diagonal, identity, total

# Distances.
_STEP_LENGTH = 2.5  # of the best step, along the boundaries that bind
_LONGEST_RETURN = 3  # of that step, towards a boundary from outside
_RANGE_OF_FIT = 10  # beyond it, points are ranked by their violation alone
_GREATEST_INSET = 0.1
_COST_OF_INSET = 0.3  # what aiming inside the boundaries may cost, as a share of the penalty
# A problem that is not convex can keep the search outside. So the penalty's factor grows, within
# these limits and at this rate, while the mean lies further out than the tolerated distance.
_LEAST_FACTOR, _GREATEST_FACTOR, _FACTOR_RATE, _TOLERATED_DISTANCE = 4, 600, 0.3, 0.3
_RIDGE = {"float32": 1e-5, "float64": 1e-11}  # added to the correlations' diagonal
_MOST_PIVOTS = 64
_OPPOSITE_CORRELATION = -0.9999  # two constraints below this are the sides of one equality or range
# An equality has no inside, so sampling alone puts the mean outside. It is tolerated this far more.
_TOLERATED_BESIDE_AN_EQUALITY = 0.8


class Lagrangian(Record):
    """The coefficients of f + Σ ((γ + ω (d + inset))₊² − γ²) / 2ω, and what they rest on.

    Attributes:
        scales: `(J,)`, each constraint's size when it was first seen: the unit of violations.
        moments: How the fitness and the constraints have varied in recent generations.
        multipliers: γ, `(J,)`.
        insets: `(J,)`, safety margins: the distance inside each boundary that the search aims at.
        penalty: `()`, the penalty coefficient that gives the best step its length.
        penalty_factor: `()`. ω is `penalty` times this.
        lowest: `(2,)`, the lowest mean violation, and the lowest spread of fitness, of any
            generation. A fall in either counts as progress.
    """

    scales: jax.Array
    moments: Moments
    multipliers: jax.Array
    insets: jax.Array
    penalty: jax.Array
    penalty_factor: jax.Array
    lowest: jax.Array


def init(config: Config, like: jax.Array) -> Lagrangian:
    """The state before any generation. `like` is a `()` array that gives the dtype and lanes."""
    empty, one = moments.init(config, like), jnp.ones_like(like)
    zeros, lowest = empty.mean[1:], jnp.stack([one, one]) * jnp.finfo(like.dtype).max
    return Lagrangian(zeros, empty, zeros, zeros, one, _LEAST_FACTOR * one, lowest)


def restarted(config: Config, state: Lagrangian) -> Lagrangian:
    """The state after a restart. The scales stay, so that violations can still be compared."""
    return init(config, state.penalty).replace(scales=state.scales)


def observe(config: Config, state: Lagrangian, sample: Sample) -> Lagrangian:
    """The state with a generation added to its statistics. `solve` then fits the coefficients."""
    return state.replace(
        scales=violation.scales(state.scales, sample.values[:, 1:]),
        moments=moments.update(config, state.moments, sample),
    )


def solve(config: Config, state: Lagrangian, keeps_insets: bool) -> Lagrangian:
    """The state with the multipliers and penalty that its statistics give, and the next factor.

    It is an active-set method: each step regresses the fitness on the binding constraints, and adds
    or drops the one that most breaks the optimality conditions.

    Args:
        config: The run's.
        state: What `observe` gave.
        keeps_insets: Whether the state's insets are given. If not, it chooses them too.
    """
    m, count, ridge = state.moments, config.all_constraints, _RIDGE[config.dtype.name]
    mean_distances = distances(m, m.mean[1:], -1e3)
    is_opposite = m.correlations[1:, 1:] < _OPPOSITE_CORRELATION
    room = _room_for_insets(is_opposite, mean_distances)
    mean_distances += state.insets if keeps_insets else 0
    mean_distances = jnp.clip(mean_distances, -1e3, _LONGEST_RETURN)
    # The table's variables are the fitness, the constraints, their distances and a unit inset.
    sides = jnp.stack([mean_distances, room])
    sides = jnp.pad(sides, ((0, 0), (1, 0), (0, 0)))
    table = jnp.where(identity(count + 1, bool), 1 + ridge, m.correlations)
    table = jnp.concatenate([table, jnp.swapaxes(sides, 0, 1)], axis=1)
    table = jnp.concatenate([table, jnp.pad(sides, ((0, 0), (0, 2), (0, 0)))])

    def solution(table: jax.Array) -> tuple[jax.Array, ...]:
        """Which constraints bind, their slacks (or minus γ), the penalty and the inset."""
        binds, rows = diagonal(table)[1:-2] < 0, table[1:-2]
        penalty = jnp.sqrt(jnp.fmax(table[0, 0], ridge)) / _STEP_LENGTH
        cost_per_inset = total(jnp.where(binds, jnp.abs(rows[:, 0]), 0))
        inset = jnp.fmin(_COST_OF_INSET * penalty / cost_per_inset, _GREATEST_INSET)
        return binds, rows[:, 0] - penalty * (rows[:, -2] + inset * rows[:, -1]), penalty, inset

    def pivot(table: jax.Array) -> jax.Array:
        binds, slack, *_rest = solution(table)
        leaves = binds & (slack > 0)
        # With both sides of an equality, the multipliers would have no limit.
        may_enter = ~(binds | leaves.any(axis=0) | (is_opposite & binds[:, None]).any(axis=0))
        error = jnp.where(leaves, slack, jnp.where(may_enter, -slack, 0))
        is_next = only_first((error == error.max(axis=0)) & (error > 0))
        return pivoted(table, jnp.pad(is_next, ((1, 2), (0, 0))))

    # Enough to add each constraint that can bind, and to drop all but one of them again.
    pivots = min(2 * moments.most_binding(config) - 1, _MOST_PIVOTS)
    table = repeat(pivots, pivot, table)
    binds, slack, penalty, inset = solution(table)
    furthest = (mean_distances - _TOLERATED_BESIDE_AN_EQUALITY * (1 - room)).max(axis=0)
    outside = jnp.clip(furthest, -1, 2) - _TOLERATED_DISTANCE
    factor = state.penalty_factor * jnp.exp(_FACTOR_RATE * outside)
    return state.replace(
        multipliers=jnp.clip(jnp.nan_to_num(jnp.where(binds, -slack, 0)), 0, 1e6),
        insets=state.insets if keeps_insets else inset * room,
        penalty=penalty,
        penalty_factor=jnp.clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR),
    )


def rank_generation(state: Lagrangian, outcomes: Outcome) -> tuple[Lagrangian, Ranking]:
    """The state with its `lowest` brought up to date, and the order of `(λ, ...)` outcomes."""
    mean_violation = violation.size(state.scales, outcomes.constraints).mean(axis=0)
    now = jnp.stack([mean_violation, state.moments.deviations[0]])
    has_fallen = (now > 0) & (now < 0.9 * state.lowest)
    scores, ranks = scores_and_ranks(state, outcomes)
    ranking = Ranking(scores, ranks, scores.min(axis=0), shows_progress=has_fallen.any(axis=0))
    return state.replace(lowest=jnp.where(has_fallen, now, state.lowest)), ranking


def scores_and_ranks(state: Lagrangian, outcomes: Outcome) -> tuple[jax.Array, jax.Array]:
    """The `(count,)` scores and ranks of outcomes. A score is in the units of the fitness.

    Those that are too far outside for the fit follow all others, in the order of their violations.
    """
    fitness, constraints = outcomes.fitness, outcomes.constraints
    deviations, has_value = state.moments.deviations, fitness < jnp.inf
    highest, lowest = (s * jnp.where(has_value, s * fitness, -jnp.inf).max(axis=0) for s in (1, -1))
    extent = jnp.maximum(highest - lowest, 1e-3 * jnp.abs(highest))
    extent = jnp.where((extent > 0) & (extent < jnp.inf), extent, 1)
    unit = jnp.where(deviations[0] > 0, deviations[0], extent)
    merits = fitness + unit * _constraint_terms(state, constraints)
    merits = jnp.where(has_value, jnp.nan_to_num(merits), 0)

    is_far = ~(constraints <= _RANGE_OF_FIT * deviations[1:]).all(axis=1) | ~has_value
    violations = jnp.where(is_far, violation.of_outcomes(state.scales, outcomes), 0)
    ranks, is_ahead = rank(violations, then=merits), violations == violations.min(axis=0)
    last = jnp.where(is_ahead, merits, -jnp.inf).max(axis=0)
    behind = jnp.nan_to_num(last + extent * (ranks + 1).astype(extent.dtype) / len(ranks))
    return jnp.where(violations < jnp.inf, jnp.where(is_ahead, merits, behind), jnp.inf), ranks


def distances(m: Moments, constraints: jax.Array, if_constant: float) -> jax.Array:
    """`(..., J)` constraint values in standard deviations, or `if_constant` where there is none."""
    deviations = m.deviations[1:]
    return jnp.where(deviations > 0, jnp.nan_to_num(constraints / deviations), if_constant)


def _room_for_insets(is_opposite: jax.Array, mean_distances: jax.Array) -> jax.Array:
    """`(J,)`, the share of the greatest inset that fits between each boundary and its opposite.

    It is 0 for a tight equality, and 1 for a constraint without a `(J, J)` opposite nearby.
    """
    widths = jnp.where(is_opposite, -mean_distances - mean_distances[:, None], jnp.inf).min(axis=0)
    return jnp.clip(widths / (2 * _GREATEST_INSET), 0, 1)


def _constraint_terms(state: Lagrangian, constraints: jax.Array) -> jax.Array:
    """`(count,)`, Σ ((γ + ωd)₊² − γ²) / 2ω of `(count, J)` values, without its cancellation."""
    d = distances(state.moments, constraints, -_RANGE_OF_FIT)
    d = jnp.clip(d, -_RANGE_OF_FIT, _RANGE_OF_FIT) + state.insets
    gamma, omega = state.multipliers, state.penalty_factor * state.penalty
    each = jnp.where(gamma + omega * d > 0, d * (gamma + omega * d / 2), -(gamma**2) / (2 * omega))
    return each.sum(axis=1)
