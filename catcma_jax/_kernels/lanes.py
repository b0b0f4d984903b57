"""Independent runs in the SIMD lanes.

Code below the public interface gives every array one trailing axis, the lanes, with a run in
each. Shapes in docstrings leave it out. A scalar is `(lanes,)` and a vector `(n, lanes)`, so
broadcasting makes such code read as if it were written for one run.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._kernels.fusion import by_platform, vary_with
from catcma_jax._kernels.record import Tree, select


class Lanewise:
    """A function of lanes, to be called on one run. Its `vmap` fills the lanes.

    Attributes:
        of_lanes: The function itself, for callers that keep their runs in the lanes. Its `vmap`
            adds to them.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        # jit keeps constants out of `custom_vmap`, which fails when a `cond` batches them.
        @jax.jit
        def traced(*arguments: Any) -> Any:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return vary_with(function(*vary_with(arguments, arguments)), arguments)

        def of_one_run(*arguments: Any) -> Any:
            result = traced(*jax.tree.map(lambda x: lax.expand_dims(x, [jnp.ndim(x)]), arguments))
            return jax.tree.map(lambda x: lax.squeeze(x, [-1]), result)

        def of_runs(*arguments: Any) -> Any:
            return lanes_first(by_platform(self.of_lanes, self.of_lanes, *lanes_last(arguments)))

        def of_batches(*arguments: Any) -> Any:
            size = len(jax.tree.leaves(arguments)[0])
            merged = jax.tree.map(lambda x: lax.collapse(x, x.ndim - 2), lanes_last(arguments))
            return lanes_first(
                jax.tree.map(
                    lambda x: x.reshape(*x.shape[:-1], x.shape[-1] // size, size),
                    self.of_lanes(*merged),
                )
            )

        self.of_lanes = _with_vmap(traced, of_batches)
        self._of_one_run = _with_vmap(of_one_run, of_runs)

    def __call__(self, *arguments: Any) -> Any:
        return self._of_one_run(*arguments)


def lanes_last(tree: Tree) -> Tree:
    """Move each leaf's leading run axis to the end."""
    return jax.tree.map(lambda x: lax.transpose(x, (*range(1, x.ndim), 0)), tree)


def lanes_first(tree: Tree) -> Tree:
    """Move each leaf's lanes to the front, where callers expect a run axis."""
    return jax.tree.map(lambda x: lax.transpose(x, (x.ndim - 1, *range(x.ndim - 1))), tree)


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


def _with_vmap(function: Callable[..., Any], batched: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose `vmap` is `batched` on arguments that all have a leading axis."""
    custom = jax.custom_batching.custom_vmap(function)

    @custom.def_vmap
    def rule(size: int, have_axis: Any, *arguments: Any) -> tuple[Any, Any]:
        full = jax.tree.map(
            lambda x, has: x if has else lax.broadcast(x, (size,)), arguments, tuple(have_axis)
        )
        result = batched(*full)
        return result, jax.tree.map(lambda _: True, result)

    return custom


def each_lane(function: Callable[..., Any], lanes: int | None = None) -> Callable[..., Any]:
    """`vmap` over the lanes, for light work that is written for one run."""
    return jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=lanes)
