"""How the fitness, the constraints and the reals have varied together in recent generations.

In the metric of the search distribution, samples are isotropic. So the correlation of two values is
the cosine between their gradients, and a value over its standard deviation is a distance. No model
of the space is needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Outcome
from catcma_jax._kernels.ranking import first_row
from catcma_jax._kernels.record import Record
from catcma_jax._kernels.reductions import diagonal, matmul
from catcma_jax._space.point import Point

_CANDIDATE_ROWS = 32  # the first rows, among which the commonest discrete part is sought


class Moments(Record):
    """Running statistics of V = 1 + J values: the fitness, and then the constraints.

    Attributes:
        mean: `(V,)`, their mean in the last generation.
        deviations: `(V,)`, their standard deviations.
        correlations: `(V, V)`.
        slopes: `(N_co, V)`, the covariance of the reals' coordinates with each value, over that
            value's standard deviation. It is `None` without reals.
        count: `()`, how many points these rest on, with old ones counting for less.
    """

    mean: jax.Array
    deviations: jax.Array
    correlations: jax.Array
    slopes: jax.Array | None
    count: jax.Array


class Sample(NamedTuple):
    """One generation, as data for the statistics.

    Attributes:
        x: `(λ, N_co)`, the reals' coordinates, or `None` without reals.
        values: `(λ, V)`.
        is_used: `(λ,)`, which rows count.
        commonest: A point whose integers and categories are those that most rows have.
    """

    x: jax.Array | None
    values: jax.Array
    is_used: jax.Array
    commonest: Point


def init(config: Config, like: jax.Array) -> Moments:
    """All zeros. `like` is a `()` array that gives the dtype and lanes."""
    values, reals = 1 + config.all_constraints, config.coordinates.real_count

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros_like(like, shape=(*shape, len(like)))

    slopes = zeros(reals, values) if reals else None
    return Moments(zeros(values), zeros(values), zeros(values, values), slopes, zeros())


def sample_of(
    config: Config, points: Point, outcomes: Outcome, is_stray: jax.Array | None
) -> Sample:
    """The data in `(λ, ...)` points and their outcomes.

    Rows count if all their values are finite, unless the `(λ,)` mask `is_stray` marks them. Once
    half share their integers and categories, only those do: the jumps between discrete parts would
    hide the slopes.
    """
    values = jnp.concatenate([outcomes.fitness[:, None], outcomes.constraints], axis=1)
    is_usable = jnp.isfinite(values).all(axis=1)
    if is_stray is not None:
        is_usable &= ~is_stray
    matches = is_usable[:_CANDIDATE_ROWS, None] & is_usable
    for codes in points.discrete:
        if codes is not None:
            matches &= (codes[:_CANDIDATE_ROWS, None] == codes).all(axis=2)
    counts = matches.sum(axis=1, dtype=jnp.int32)
    candidates = jax.tree.map(lambda rows: rows[:_CANDIDATE_ROWS], points)
    is_alike, commonest = first_row((matches, candidates), counts == counts.max(axis=0))
    is_common = counts.max(axis=0) >= max(3, config.population_size // 2)
    x = None
    if reals := config.coordinates.reals:
        x = reals.nearest_turn(reals.scaled(points.reals), reals.scaled(commonest.reals))
    return Sample(x, values, jnp.where(is_common, is_alike, is_usable), commonest)


def update(config: Config, old: Moments, sample: Sample) -> Moments:
    """The statistics with one more generation in them, and the older ones discounted."""
    x, values, is_used, _ = sample
    tiny = jnp.finfo(config.dtype).tiny
    centre = mean(values, is_used)
    offsets = jnp.nan_to_num(jnp.where(is_used[:, None], values - centre, 0))
    largest = jnp.abs(offsets).max(axis=0)
    # Far wider generations would go on outweighing this one.
    narrowing = jnp.where(old.deviations[0] > largest[0], largest[0] / old.deviations[0], 1)
    kept = old.count * _discount(config) * narrowing**2
    count = kept + jnp.maximum(is_used.sum(axis=0, dtype=config.dtype) - 1, 0)
    # Each value is measured in a unit of its own, so that no square overflows.
    unit = jnp.maximum(jnp.maximum(largest, old.deviations * jnp.sqrt(kept)), tiny)
    offsets, before, share = offsets / unit, old.deviations / unit, 1 / jnp.maximum(count, 1)
    before = jnp.where(kept > 0, before * jnp.sqrt(kept), 0)
    old_products = old.correlations * before * before[:, None]
    products = matmul(offsets, offsets, transpose_a=True) + old_products
    deviations = jnp.sqrt(share * diagonal(products))
    inverse = jnp.where(deviations > 0, 1 / deviations, 0)
    slopes = None
    if x is not None and old.slopes is not None:
        steps = jnp.where(is_used[:, None], x - mean(x, is_used), 0)
        added = matmul(steps, offsets, transpose_a=True)
        slopes = (added + old.slopes * before * jnp.sqrt(kept)) * share * inverse
    correlations = share * products * inverse * inverse[:, None]
    centre = jnp.where(is_used.any(axis=0), centre, old.mean)
    return Moments(centre, jnp.nan_to_num(deviations * unit), correlations, slopes, count)


def mean(rows: jax.Array, is_used: jax.Array) -> jax.Array:
    """The `(n,)` mean of those `(λ, n)` rows that are used. It is exact if they are all equal."""
    first = jnp.nan_to_num(first_row(rows, is_used))
    count = jnp.maximum(is_used.sum(axis=0, dtype=rows.dtype), 1)
    return first + jnp.where(is_used[:, None], (rows - first) / count, 0).sum(axis=0)


def most_binding(config: Config) -> int:
    """How many constraints can bind at once, if none repeats the others."""
    freedoms = config.active_dimensions + int((config.category_counts - 1).sum())
    return min(config.all_constraints, freedoms + 1)


def _discount(config: Config) -> float:
    """The weight left to a generation after the next: enough for several points a constraint."""
    return 1 - 1 / (1.4 + 1.5 * most_binding(config) / config.population_size)
