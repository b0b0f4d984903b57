"""Control over what XLA's CPU backend fuses.

It fuses eagerly: a long chain of cheap operations is recomputed by each of its readers, and
turns into scalar code inside a transpose or a reduction. `lax.optimization_barrier` does not
stop that on every supported jax, but a conditional does.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from catcma_jax._kernels.record import Tree


def apart(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, with its arguments and results stored. For the CPU only."""
    function = jax.jit(function, inline=True)
    shapes = jax.eval_shape(function, *arguments)

    def never(*_: Any) -> Tree:
        return vary_with(jax.tree.map(lambda x: lax.full(x.shape, 0, x.dtype), shapes), shapes)

    return lax.cond(lax.optimization_barrier(True), function, never, *arguments)


def by_platform(cpu: Callable[..., Tree], default: Callable[..., Tree], *arguments: Any) -> Tree:
    """Two forms of one kernel: the first is compiled apart for the CPU, the second elsewhere."""
    return lax.platform_dependent(*arguments, cpu=lambda *a: apart(cpu, *a), default=default)


def vary_with(tree: Tree, sources: Any) -> Tree:
    """Under `shard_map`, type `tree` as varying over the same devices as `sources`.

    Loops and conditionals refuse a value that is constant on one path and varies on another.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(sources)))
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying"), tree)


def _varying_axes(x: Any) -> frozenset[Any]:
    kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return kind.manual_axis_type.varying if kind.manual_axis_type else frozenset()
