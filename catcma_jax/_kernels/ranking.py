"""Ranks of values, and the rows that they pick."""

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._kernels.lanes import each_lane
from catcma_jax._kernels.record import Tree
from catcma_jax._kernels.reductions import total, total_of

# Comparing all pairs is quadratic, and faster than a sort up to about this many values.
_MOST_PAIRWISE = 32
# Above this many elements, a single run copies one row faster than it masks and sums them all.
_MOST_MASKED = 2048


def rank(values: jax.Array, then: jax.Array | None = None) -> jax.Array:
    """The `(count,)` int32 places, from 0, of `(count,)` values in a stable ascending sort.

    Ties are broken by the `(count,)` values `then`, if given. No value may be NaN.
    """
    count, keys = len(values), [values] if then is None else [then, values]
    if count > _MOST_PAIRWISE:
        order = jnp.lexsort(keys, axis=0).astype(jnp.int32)
        return jnp.argsort(order, axis=0, dtype=jnp.int32)
    # Entry (i, j) says that i sorts before j. It starts as i < j, which makes the sort stable.
    precedes = jnp.tri(count, k=-1, dtype=bool).T[..., None]
    for key in keys:
        precedes = jnp.where(precedes, key[:, None] <= key, key[:, None] < key)
    return total(precedes.astype(jnp.float32)).astype(jnp.int32)


def row_at(rows: jax.Array, ranks: jax.Array, place: int) -> jax.Array:
    """Of `(count, ...)` rows with distinct `(count,)` ranks, the `(...)` row of rank `place`."""
    if rows.shape[-1] == 1 and rows.size > _MOST_MASKED:
        return lax.dynamic_index_in_dim(rows, jnp.argmax(ranks == place), 0, False)
    is_wanted = jnp.expand_dims(ranks == place, range(1, rows.ndim - 1))
    return total_of(lambda row, wanted: jnp.where(wanted, row, 0), rows, is_wanted)


def first_row(rows: Tree, is_wanted: jax.Array) -> Tree:
    """The first of `(count, ...)` rows that a `(count,)` mask marks, or else row 0.

    It gathers, so unlike `row_at` it takes a pytree of any dtypes.
    """
    first = each_lane(lambda x, is_wanted: x[jnp.argmax(is_wanted)])
    return jax.tree.map(lambda x: first(x, is_wanted), rows)
