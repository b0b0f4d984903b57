"""Pytrees whose arrays share a leading axis of rows."""

import jax
import jax.numpy as jnp

from catcma_jax._kernels.record import Tree


def joined(*trees: Tree) -> Tree:
    """The rows of each pytree in turn."""
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *trees)


def rows_at(tree: Tree, index: jax.Array | slice | int) -> Tree:
    """Each array at an index of its rows."""
    return jax.tree.map(lambda rows: rows[index], tree)


def where_rows(mask: jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on two pytrees without lanes, with a `(count,)` mask."""

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(mask, range(1, b.ndim)), a, b)

    return jax.tree.map(choose, chosen, otherwise)
