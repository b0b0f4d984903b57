"""Ranks of values, and the rows that they pick."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels.lanes import each_lane
from catcma_jax._kernels.record import Tree
from catcma_jax._kernels.reductions import total, total_of

# Comparing all pairs is quadratic, and faster than a sort up to about this many values.
_MOST_PAIRWISE = 32
_MOST_PAIRS_AT_ONCE = 2**18  # in all lanes; about as many as a GPU has threads
# Above this many elements, a single run copies one row faster than it masks and sums them all.
_MOST_MASKED = 2048
_MASKED_TYPES = "bool", "int32", "int64", "float32", "float64"


def rank(values: jax.Array, then: jax.Array | None = None) -> jax.Array:
    """The `(count,)` int32 places, from 0, of `(count,)` values in a stable ascending sort.

    Ties are broken by the `(count,)` values `then`, if given. No value may be NaN.
    """
    count, keys = len(values), [values] if then is None else [then, values]

    def by_sorting(*keys: jax.Array) -> jax.Array:
        order = jnp.lexsort(keys, axis=0).astype(jnp.int32)
        return jnp.argsort(order, axis=0, dtype=jnp.int32)

    def by_pairs(*keys: jax.Array) -> jax.Array:
        # Entry (i, j) says that i sorts before j. It starts as i < j, which makes the sort stable.
        precedes = jnp.tri(count, k=-1, dtype=bool).T[..., None]
        for key in keys:
            precedes = jnp.where(precedes, key[:, None] <= key, key[:, None] < key)
        return total(precedes.astype(jnp.float32)).astype(jnp.int32)

    if count <= _MOST_PAIRWISE:
        return by_pairs(*keys)
    is_few = count * count * values.shape[-1] <= _MOST_PAIRS_AT_ONCE
    return lax.platform_dependent(*keys, cpu=by_sorting, default=by_pairs if is_few else by_sorting)


def row_at(rows: jax.Array, ranks: jax.Array, place: int) -> jax.Array:
    """Of `(count, ...)` rows with distinct `(count,)` ranks, the `(...)` row of rank `place`."""
    if rows.shape[-1] == 1 and rows.size > _MOST_MASKED:
        return lax.dynamic_index_in_dim(rows, jnp.argmax(ranks == place), 0, False)
    is_wanted = jnp.expand_dims(ranks == place, range(1, rows.ndim - 1))
    return total_of(lambda row, wanted: jnp.where(wanted, row, 0), rows, is_wanted)


def only_first(mask: jax.Array) -> jax.Array:
    """A `(count,)` mask with only its first true entry left, if it has any."""
    index = jnp.arange(len(mask), dtype=jnp.int32)[:, None]
    return index == jnp.where(mask, index, len(mask)).min(axis=0)


def first_row(rows: Tree, is_wanted: jax.Array) -> Tree:
    """The first of `(count, ...)` rows that a `(count,)` mask marks, or else the last row.

    Unlike `row_at`, it takes a pytree of any dtypes.
    """
    is_first = only_first(is_wanted | (np.arange(len(is_wanted)) == len(is_wanted) - 1)[:, None])

    def pick(x: jax.Array) -> jax.Array:
        if x.dtype.name not in _MASKED_TYPES or x.size // x.shape[-1] > _MOST_MASKED:
            return each_lane(lambda x, is_first: x[jnp.argmax(is_first)])(x, is_first)
        # Unlike a gather, this fuses with its neighbours and leaves the lanes last in memory.
        return jnp.where(jnp.expand_dims(is_first, range(1, x.ndim - 1)), x, False).sum(0, x.dtype)

    return jax.tree.map(pick, rows)
