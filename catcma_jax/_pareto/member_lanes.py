"""The S member runs of each search as further lanes, so that one `Run` steps them all."""

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._kernels.record import Tree
from catcma_jax._pareto.config import ParetoConfig


def member_config(config: ParetoConfig) -> Config:
    """The members' configuration, with any bounds that differ by lane repeated for each member."""

    def repeated(x: jax.Array) -> jax.Array:
        return x if x.shape[-1] == 1 else shared(config, x)

    return config.member.replace(coordinates=jax.tree.map(repeated, config.coordinates))


def for_each_member(config: ParetoConfig, tree: Tree) -> Tree:
    """Each `(..., lanes)` leaf repeated to `(..., S, lanes)`."""

    def repeated(x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(x[..., None, :], (*x.shape[:-1], config.members, x.shape[-1]))

    return jax.tree.map(repeated, tree)


def merged(tree: Tree) -> Tree:
    """Each `(..., S, lanes)` leaf as `(..., S × lanes)`."""
    return jax.tree.map(lambda x: lax.collapse(x, x.ndim - 2), tree)


def split(config: ParetoConfig, tree: Tree) -> Tree:
    """The inverse of `merged`."""
    count = config.members
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], count, x.shape[-1] // count), tree)


def shared(config: ParetoConfig, tree: Tree) -> Tree:
    """Each `(..., lanes)` leaf as `(..., S × lanes)`, with the same entry for all the members."""
    return merged(for_each_member(config, tree))


def to_rows(config: ParetoConfig, tree: Tree) -> Tree:
    """The rows of members in the lanes as the first rows of one generation, member by member."""
    return jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, -2, 0), 0, 2), split(config, tree))


def from_rows(config: ParetoConfig, tree: Tree) -> Tree:
    """The inverse of `to_rows`. It drops the rows that follow the members'."""
    count = config.members
    size = config.member_size

    def of_members(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x[: count * size].reshape(count, size, *x.shape[1:]), 0, -2)

    return merged(jax.tree.map(of_members, tree))
