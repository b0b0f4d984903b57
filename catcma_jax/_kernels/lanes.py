"""Independent runs in the SIMD lanes.

Code below the public interface gives every array one trailing axis, the lanes, with a run in
each. Shapes in docstrings leave it out. A scalar is `(lanes,)` and a vector `(n, lanes)`, so
broadcasting makes such code read as if it were written for one run.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._kernels.fusion import by_platform, vary_with
from catcma_jax._kernels.record import Tree, select


def lanewise(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Turn a function of lanes into a function of one run, whose `vmap` fills the lanes."""

    @functools.partial(jax.jit, inline=True)
    def traced(*arguments: Any) -> Tree:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return vary_with(function(*vary_with(arguments, arguments)), arguments)

    @jax.custom_batching.custom_vmap
    def of_one_run(*arguments: Any) -> Tree:
        result = traced(*jax.tree.map(lambda x: lax.expand_dims(x, [jnp.ndim(x)]), arguments))
        return jax.tree.map(lambda x: lax.squeeze(x, [-1]), result)

    @jax.custom_batching.custom_vmap
    def of_runs(*arguments: Any) -> Tree:
        return lanes_first(by_platform(traced, traced, *lanes_last(arguments)))

    @of_one_run.def_vmap
    def fill_lanes(size: int, batched: Any, *arguments: Any) -> tuple[Tree, Any]:
        result = of_runs(*_all_batched(size, batched, arguments))
        return result, jax.tree.map(lambda _: True, result)

    @of_runs.def_vmap
    def merge_runs(size: int, batched: Any, *arguments: Any) -> tuple[Tree, Any]:
        arguments = _all_batched(size, batched, arguments)
        result = of_runs(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), arguments))
        result = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return of_one_run


def lanes_last(tree: Tree) -> Tree:
    """Move each leaf's leading run axis to the end."""
    return jax.tree.map(lambda x: lax.transpose(x, (*range(1, x.ndim), 0)), tree)


def lanes_first(tree: Tree) -> Tree:
    """Move each leaf's lanes to the front, where callers expect a run axis."""
    return jax.tree.map(lambda x: lax.transpose(x, (x.ndim - 1, *range(x.ndim - 1))), tree)


def _all_batched(size: int, batched: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return jax.tree.map(
        lambda x, has_axis: x if has_axis else lax.broadcast(x, (size,)), arguments, tuple(batched)
    )


def run_by_run(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Apply a function of one run, without lanes, to each lane. It is for dense linear algebra.

    The CPU takes the runs in turn: a batched LAPACK call waits for a thread pool that
    `shard_map` may have filled, and then never returns.
    """

    def in_turn(*runs: Any) -> Tree:
        return lax.map(lambda run: function(*run), runs)

    runs = lanes_first(arguments)
    if len(jax.tree.leaves(runs)[0]) == 1:
        return jax.tree.map(lambda x: x[..., None], function(*jax.tree.map(lambda x: x[0], runs)))
    return lanes_last(lax.platform_dependent(*runs, cpu=in_turn, default=jax.vmap(function)))


def where_needed(needed: jax.Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Apply `change` where `needed`, at no cost when that is nowhere."""
    return lax.cond(needed.any(), lambda v: select(needed, change(v), v), lambda v: v, value)
