"""The Pareto front so far, and the scores of new points against it.

A point's *ε* is how much every objective of it could worsen before some other point dominated it:
the additive ε-indicator (Zitzler et al., 2003), in units of the front's extent. It is negative for
a dominated point, and largest in the gaps of a front and beyond its ends.

The private functions work on one run, without lanes.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._core.outcome import Incumbent, Outcome, is_feasible
from catcma_jax._kernels.rows import joined, rows_at
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._space.point import Point

_TRADE_OFF = 1e-3  # a point that gives up a thousand times what it gains is no end of the front
_FARTHEST = 1e15  # extents
# A value is a penalty if, from the ideal, no other lies between these shares of the highest.
_GAP_BELOW_PENALTIES = 0.1, 0.5


class Archive(Incumbent):
    """The incumbent of several objectives: up to P undominated feasible points.

    `point` and `outcome` have a leading axis P. The rows in use come first, by rising first
    objective. The others have a fitness of +inf.

    Attributes:
        epsilon: `(P,)`, each row's ε against the others, or 0 if it is not in use.
        ideal: `(M,)`, the lowest value of each objective.
        extent: `(M,)`, how far the front's ends lie from that.
    """

    epsilon: jax.Array
    ideal: jax.Array
    extent: jax.Array

    @classmethod
    def empty(cls, config: ParetoConfig, point: Point, lanes: int) -> Self:
        """An archive with no row in use. Until one is, each holds `point`."""
        rows, objectives = config.front_size, config.objectives

        def full(value: float, *shape: int) -> jax.Array:
            return jnp.full((*shape, lanes), value, config.dtype)

        constraints = (
            full(jnp.inf, rows, config.all_constraints) if config.all_constraints else None
        )
        return cls(
            point=jax.tree.map(lambda x: lax.broadcast(x, (rows,)), point),
            outcome=Outcome(full(jnp.inf, rows, objectives), constraints),
            worst_fitness=jnp.nan_to_num(full(-jnp.inf)),
            epsilon=full(0, rows),
            ideal=full(0, objectives),
            extent=full(1, objectives),
        )

    @property
    def valid(self) -> jax.Array:
        """`(P,)`, which rows are in use."""
        return self.outcome.fitness[:, 0] < jnp.inf

    @property
    def best_feasible_fitness(self) -> jax.Array:
        """`()`, NaN: no one number tells how good a front is."""
        return self.worst_fitness * jnp.nan

    @property
    def has_no_fitness(self) -> jax.Array:
        return self.worst_fitness == jnp.finfo(self.worst_fitness.dtype).min

    @property
    def is_objective_constant(self) -> bool:
        return False

    def with_values(self, convert: Callable[[Any], Any]) -> Self:
        # `ideal` and `extent` follow when the next generation is added.
        return self.replace(outcome=self.outcome.replace(fitness=convert(self.outcome.fitness)))

    def normalised(self, fitness: jax.Array) -> jax.Array:
        """`(count, M)` values as distances from the ideal, in extents."""
        return _normalised(fitness, self.ideal, self.extent)

    def with_points(
        self, points: Point, outcomes: Outcome, tolerance: jax.Array | None = None
    ) -> tuple["Archive", jax.Array]:
        """The archive with `(λ, ...)` points offered to it, and their `(λ,)` scores.

        A score is minus the point's ε against the front as it was, or NaN for a failure. With a
        `(P + λ, M)` `tolerance`, a row is dropped only if it would still be dominated were it so
        much lower. This method has no lanes.
        """
        return _add(self, points, outcomes, tolerance)


def _add(
    old: Archive, points: Point, added: Outcome, tolerance: jax.Array | None
) -> tuple[Archive, jax.Array]:
    size, has_value = len(old.epsilon), (added.fitness < jnp.inf).all(axis=1)
    point, outcome = joined((old.point, old.outcome), (points, added))
    fitness = outcome.fitness
    valid = (fitness < jnp.inf).all(axis=1) & is_feasible(outcome, axis=1)
    valid &= ~_is_dominated(fitness, valid, fitness if tolerance is None else fitness - tolerance)
    is_penalised = _is_penalised(fitness, jnp.concatenate([old.valid, has_value]))
    latest = jnp.where((has_value & ~is_penalised[size:])[:, None], added.fitness, jnp.nan)
    ideal, extent, is_end = _extremes(fitness, valid & ~is_penalised, latest)
    y = _normalised(fitness, ideal, extent)
    # Entry (i, j) is the ε of row i against row j alone.
    pairwise = jnp.stack([column - column[:, None] for column in y.T]).max(axis=0)

    against_front = -jnp.where(old.valid, pairwise[size:, :size], jnp.inf).min(axis=1)
    # Until there is a front, the best point is one that is low in every objective.
    scores = jnp.where(old.valid.any(), against_front, y[size:].max(axis=1))

    epsilon, kept = _least_crowded(pairwise, valid, is_end, size)
    fitness = jnp.where(valid[:, None], fitness, jnp.inf)
    kept = kept[jnp.argsort(fitness[kept, 0])]
    point, outcome = rows_at((point, outcome.replace(fitness=fitness)), kept)
    worst = jnp.where(has_value[:, None], added.fitness, old.worst_fitness).max()
    worst = jnp.maximum(worst, old.worst_fitness)
    new = Archive(point, outcome, worst, epsilon[kept], ideal, extent)
    return new, jnp.where(has_value, scores, jnp.nan)


def _is_penalised(fitness: jax.Array, has_value: jax.Array) -> jax.Array:
    """Which of `(count, M)` rows have a value so far beyond all others that it is a penalty.

    As the unit, such a value would make all real differences vanish. The row is still scored, and
    stays on the front if nothing dominates it, since it may be a real point after all.
    """
    halves, has_value = jnp.nan_to_num(fitness) / 2, has_value[:, None]
    lowest = jnp.where(has_value, halves, jnp.inf).min(axis=0)
    highest = jnp.where(has_value, halves, -jnp.inf).max(axis=0)
    low, high = (lowest + share * (highest - lowest) for share in _GAP_BELOW_PENALTIES)
    next_highest = jnp.where(has_value & (halves < high), halves, lowest).max(axis=0)
    has_gap = (lowest < next_highest) & (next_highest < low)
    return (has_value & has_gap & (halves >= high)).any(axis=1)


def _is_dominated(fitness: jax.Array, valid: jax.Array, at_best: jax.Array) -> jax.Array:
    """Which of `(count, M)` rows a valid row dominates, even with their values `at_best`.

    Of equal rows, all but the first are dominated.
    """
    pairs = zip(fitness.T, at_best.T, strict=True)
    no_worse = jnp.stack([column <= own[:, None] for column, own in pairs]).all(axis=0)
    is_earlier = jnp.tri(len(fitness), k=-1, dtype=bool)
    return (valid & no_worse & (is_earlier | ~no_worse.T)).any(axis=1)


def _extremes(
    fitness: jax.Array, valid: jax.Array, latest: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The `(M,)` ideal and extent of the valid `(count, M)` rows, and which of those are its ends.

    Where the front has no extent, the `(λ, M)` latest values give the unit.
    """
    # All are halved, so that no difference overflows.
    fitness = jnp.nan_to_num(fitness) / 2
    latest = jnp.clip(latest / 2, jnp.finfo(latest.dtype).min / 2)
    ideal = jnp.where(valid[:, None], fitness, jnp.inf).min(axis=0)
    ideal = jnp.where(valid.any(), ideal, jnp.nan_to_num(jnp.nanmin(latest, axis=0)))
    usual = jnp.nan_to_num(jnp.nanmean(jnp.abs(latest - ideal) / len(latest), axis=0) * len(latest))

    def extent(is_counted: jax.Array) -> jax.Array:
        largest = jnp.where(is_counted[:, None], fitness - ideal, 0).max(axis=0)
        return jnp.where(largest > 0, largest, jnp.where(usual > 0, usual, 1))

    # An end is lowest in one objective, or in the sum of all the others.
    y = (fitness - ideal) / extent(valid)
    sums = y.sum(axis=1, keepdims=True)
    criteria = jnp.concatenate([y, sums - y], axis=1) + _TRADE_OFF * sums
    ends = jnp.where(valid[:, None], criteria, jnp.inf).argmin(axis=0)
    is_end = valid & (jnp.arange(len(valid))[:, None] == ends).any(axis=1)
    return 2 * ideal, jnp.nan_to_num(2 * extent(is_end)), is_end


def _least_crowded(
    pairwise: jax.Array, valid: jax.Array, is_end: jax.Array, size: int
) -> tuple[jax.Array, jax.Array]:
    """Each row's `(count,)` ε against all the others, and the indices of `size` rows to keep."""
    index = jnp.arange(len(valid))
    pairwise = jnp.where(valid & (index != index[:, None]), pairwise, 1)
    epsilon = jnp.where(valid, pairwise.min(axis=1), 0)
    # Two points side by side both have a small ε, but only one of them can be spared. So a row is
    # measured only against those that would be kept before it.
    order = jnp.where(is_end, jnp.inf, epsilon)
    is_before = jnp.where(index < index[:, None], order >= order[:, None], order > order[:, None])
    worth = jnp.where(is_end, jnp.inf, jnp.where(is_before, pairwise, 1).min(axis=1))
    return epsilon, jnp.argsort(jnp.where(valid, -worth, jnp.inf))[:size]


def _normalised(fitness: jax.Array, ideal: jax.Array, extent: jax.Array) -> jax.Array:
    return jnp.clip(jnp.nan_to_num((fitness - ideal) / extent), -_FARTHEST, _FARTHEST)
