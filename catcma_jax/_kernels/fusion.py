"""Control over what XLA's CPU backend fuses.

It fuses eagerly: a long chain of cheap operations is recomputed by each of its readers, and
turns into scalar code inside a transpose or a reduction. `lax.optimization_barrier` does not
stop that on every supported jax, but a conditional does.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from catcma_jax._kernels.record import Tree

# What XLA's older generator can put in one kernel. It aborts on library calls, such as sorts,
# matrix products and long reductions.
_PLAIN_OPERATIONS = re.compile(
    "abs|add|and|argm..|bitcast_convert_type|broadcast_in_dim|clamp|concatenate|cond"
    "|convert_element_type|cumsum|div|dynamic_slice|eq|exp|expm1|gather|ge|gt|integer_pow|iota"
    "|is_finite|jit|le|log|log1p|lt|max|min|mul|ne|neg|not|optimization_barrier|or|pad"
    "|platform_index|pow|reduce_(and|max|min|or|sum)|rem|reshape|round|rsqrt|scan|select_n|shift_.*"
    "|sign|slice|split|sqrt|square|squeeze|stack|sub|transpose|unstack|while|xor"
)
_SMALL_ARRAY = 4000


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


def stored(tree: Tree) -> Tree:
    """The same arrays, which the CPU works out once, however many read them."""
    return by_platform(lambda x: x, lambda x: x, tree)


def as_one_kernel(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For XLA's older generator only. A function that is small and plain becomes a single kernel.

    Otherwise its hundreds of kernels are dealt out to threads, which takes longer than they do.
    """
    function = jax.jit(function)

    def marked(*arguments: Any) -> Tree:
        result = function(*arguments)
        if not _is_plain(function.trace(*arguments).jaxpr.jaxpr):
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return marked


def _is_plain(jaxpr: Any) -> bool:
    return all(
        _PLAIN_OPERATIONS.fullmatch(equation.primitive.name)
        and all(x.aval.size <= _SMALL_ARRAY for x in equation.outvars)
        for equation in jaxpr.eqns
    ) and all(map(_is_plain, core.subjaxprs(jaxpr)))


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
