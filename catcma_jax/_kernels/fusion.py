"""Control over what XLA's CPU backend fuses.

It fuses eagerly: a long chain of cheap operations is recomputed by each of its readers, and
turns into scalar code inside a transpose or a reduction. `lax.optimization_barrier` does not
stop that on every supported jax, but a conditional does.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from catcma_jax._jax_internals.tracing import varying_axes
from catcma_jax._kernels.record import Tree


def unfused(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, which XLA fuses with neither its inputs nor its readers. CPU only.

    It is the live side of a conditional whose other side is never taken.
    """
    function = jax.jit(function, inline=True)
    shapes = jax.eval_shape(function, *arguments)

    def never(*_: Any) -> Tree:
        return vary_with(jax.tree.map(lambda x: lax.full(x.shape, 0, x.dtype), shapes), shapes)

    return lax.cond(lax.optimization_barrier(True), function, never, *arguments)


def by_platform(cpu: Callable[..., Tree], default: Callable[..., Tree], *arguments: Any) -> Tree:
    """One kernel in two forms: `cpu`, which is `unfused`, for the CPU; and `default` elsewhere."""
    return lax.platform_dependent(*arguments, cpu=lambda *a: unfused(cpu, *a), default=default)


def materialised(tree: Tree) -> Tree:
    """The same arrays, which the CPU then computes once and stores, however many read them."""
    return by_platform(lambda x: x, lambda x: x, tree)


def vary_with(tree: Tree, sources: Any) -> Tree:
    """Under `shard_map`, type `tree` as varying over the same devices as `sources`.

    Loops and conditionals refuse a value that is constant on one path and varies on another.
    """
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(sources)))
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree)
