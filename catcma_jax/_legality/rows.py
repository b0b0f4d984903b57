"""Points together with their values, and the choice among candidates for each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._kernels.fusion import materialised, vary_with
from catcma_jax._legality.predicates import Predicate
from catcma_jax._space.point import Point

_MOST_VIOLATION = 1e3  # of one value, in its scale. A false boolean has this.


class Rows(NamedTuple):
    """`(..., count, ...)` points with their `(..., count, J)` values."""

    points: Point
    values: jax.Array

    @classmethod
    def of(cls, config: Config, predicate: Predicate, points: Point) -> "Rows":
        """Points with any leading axes, evaluated with their inactive variables reset."""
        # Computed once, or else the point that is tested could be rounded unlike the one kept.
        points = materialised(vary_with(config.reset_inactive(points), (points, config)))
        *leading, _, lanes = jax.tree.leaves(points)[0].shape
        flat = jax.tree.map(lambda x: lax.collapse(x, 0, len(leading)), points)
        values = predicate.values(flat, int(np.prod(leading)), lanes)
        rows = cls(points, values.reshape(*leading, -1, lanes))
        return vary_with(rows, rows)

    @property
    def is_legal(self) -> jax.Array:
        """`(..., count)`."""
        return (self.values <= 0).all(axis=-2)

    def scales(self) -> jax.Array:
        """`(J,)`, the size of each value among `(count, ...)` rows, so that units play no part."""
        largest = jnp.where(jnp.isfinite(self.values), jnp.abs(self.values), 0).max(axis=0)
        return jnp.where(largest > 0, largest, 1)

    def violations(self, scales: jax.Array) -> jax.Array:
        """`(..., count)`, the sum of the positive values in their `(J,)` scales."""
        return jnp.clip(self.values / scales, 0, _MOST_VIOLATION).sum(axis=-2)

    def first(self, is_wanted: jax.Array) -> "Rows":
        """Along the first axis, the first candidate that a mask marks, for each other index."""
        return self.lowest(~is_wanted)

    def lowest(self, merits: jax.Array) -> "Rows":
        """Along the first axis, the first candidate of the lowest merit, for each other index."""
        index = jnp.argmin(merits, axis=0)[None, ..., None, :]
        return jax.tree.map(lambda x: jnp.take_along_axis(x, index, axis=0)[0], self)


def rows_where(mask: jax.Array, chosen: Rows, otherwise: Rows) -> Rows:
    """`jnp.where` on `(count, ...)` rows, with a `(count,)` mask."""
    return jax.tree.map(lambda a, b: jnp.where(mask[:, None], a, b), chosen, otherwise)


def are_equal(points: Point, other: Point) -> jax.Array:
    """`(...)`, which of `(..., ...)` points are the same as one other."""
    by_kind = jax.tree.leaves(jax.tree.map(lambda a, b: (a == b).all(axis=-2), points, other))
    return jnp.stack(by_kind).all(axis=0)


def repeated(points: Point, times: int) -> Point:
    """The same points with a new leading axis."""
    return jax.tree.map(lambda x: lax.broadcast(x, (times,)), points)


def joined(*candidates: Point) -> Point:
    """Points, one after another along their first axis."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *candidates)
