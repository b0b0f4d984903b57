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

from catcma_jax._jax_internals.layouts import row_major
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.program import Program, programs_in
from catcma_jax._kernels.record import Tree, select


def in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give `function(shared, *runs)` a `vmap` rule that merges the mapped axis into the lanes.

    `runs` and the result have lanes, and `shared` has none. Of the arrays in `shared`, only the
    data of a `Program` may be mapped.
    """

    # jit keeps constants out of `custom_vmap`, which fails when a `cond` batches them.
    @jax.jit
    def traced(shared: Any, *runs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return vary_with(function(shared, *vary_with(runs, runs)), runs)

    def of_batches(size: int, shared: Any, *runs: Any) -> Any:
        merged = jax.tree.map(lambda x: lax.collapse(x, x.ndim - 2), lanes_last(runs))
        split = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-1], x.shape[-1] // size, size), call(shared, *merged)
        )
        return lanes_first(split)

    def call(shared: Any, *runs: Any) -> Any:
        # A collective over the caller's axis, or a type that shards it, needs it to stay as it is.
        is_plain = any(program.operations.has_effects for program in programs_in(shared))
        is_plain |= bool(jax.sharding.get_abstract_mesh().explicit_axes)
        return _with_automatic_sharding(traced if is_plain else custom)(shared, *runs)

    custom = _with_vmap_rule(traced, of_batches)
    return call


def for_one_run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of lanes on arguments that have none, for a result that has none.

    It adds one lane. Under `vmap`, the mapped axis becomes the lanes instead.
    """
    of_lanes = in_lanes(lambda _, *runs: function(*runs))

    def alone(_: None, *arguments: Any) -> Any:
        runs = jax.tree.map(lambda x: lax.expand_dims(x, [jnp.ndim(x)]), arguments)
        return jax.tree.map(lambda x: lax.squeeze(x, [-1]), of_lanes(None, *runs))

    def together(size: int, _: None, *arguments: Any) -> Any:
        return lanes_first(of_lanes(None, *lanes_last(arguments)))

    return _with_automatic_sharding(_with_vmap_rule(alone, together))(None, *arguments)


def lanes_last(tree: Tree) -> Tree:
    """Move each leaf's leading run axis to the end."""
    return jax.tree.map(lambda x: lax.transpose(x, (*range(1, x.ndim), 0)), tree)


def lanes_first(tree: Tree) -> Tree:
    """Move each leaf's lanes to the front, where callers expect a run axis."""
    return jax.tree.map(lambda x: lax.transpose(x, (x.ndim - 1, *range(x.ndim - 1))), tree)


def with_contiguous_lanes(tree: Tree) -> Tree:
    """The same arrays. A caller's loop that carries them need not transpose them in each round."""
    return jax.tree.map(lambda x: row_major(x) if x.ndim > 1 and x.shape[-1] > 1 else x, tree)


def to_lanes(tree: Tree, lanes: int) -> Tree:
    """Broadcast each leaf, which has one lane or `lanes` already, to `lanes`."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), tree)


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


def never_batched_on_the_cpu(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of arrays, which the CPU calls in turn under a `vmap` that the lanes do not take.

    Two batched LAPACK calls at once can fill the thread pool that each of them then waits for.
    """

    def together(size: int, _: None, *arguments: jax.Array) -> Tree:
        def in_turn(*arguments: jax.Array) -> Tree:
            return lax.map(lambda each: call(None, *each), arguments)

        return lax.platform_dependent(*arguments, cpu=in_turn, default=jax.vmap(function))

    call = _with_vmap_rule(lambda _, *arguments: function(*arguments), together)
    return functools.partial(call, None)


def where_needed(
    needed: jax.Array, change: Callable[[Tree], Tree], value: Tree, is_large: bool = False
) -> Tree:
    """`change(value)` in the lanes where the `()` mask `needed` is true, and else `value`.

    If no lane needs it, the CPU skips the work. An accelerator skips only what `is_large`, since to
    branch it may have to wait for the host.
    """

    @jax.jit  # so that it is traced once
    def changed(value: Tree) -> Tree:
        return vary_with(change(value), value)

    def always(value: Tree) -> Tree:
        return select(needed, changed(value), value)

    def if_any(value: Tree) -> Tree:
        return lax.cond(needed.any(), changed if needed.size == 1 else always, lambda x: x, value)

    value = vary_with(value, (value, needed))
    return if_any(value) if is_large else lax.platform_dependent(value, cpu=if_any, default=always)


def each_lane(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over the lanes, for light work that is written for one run."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _with_vmap_rule(
    function: Callable[..., Any], batched: Callable[..., Any]
) -> Callable[..., Any]:
    """`function(shared, *runs)`, whose `vmap` calls `batched(size, shared, *runs)`.

    There every leaf of `runs` has a leading axis of that size, as every leaf of the result must.
    """
    custom = jax.custom_batching.custom_vmap(function)

    @custom.def_vmap
    def rule(size: int, has_axes: Any, shared: Any, *runs: Any) -> tuple[Any, Any]:
        def share(x: Any, has: Any) -> Any:
            # A `cond` under `vmap` repeats whatever it reads.
            return x.batched(size, has) if _is_program(x) else x[0] if has else x

        shared = jax.tree.map(share, shared, has_axes[0], is_leaf=_is_program)
        full = jax.tree.map(
            lambda x, has: x if has else lax.broadcast(x, (size,)), runs, tuple(has_axes[1:])
        )
        result = batched(size, shared, *full)
        return result, jax.tree.map(lambda _: True, result)

    return custom


def _with_automatic_sharding(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with a mesh's explicit axes left to the compiler while it runs.

    The kernels have no rules for shardings in types.
    """
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.P()) if axes else function


def _is_program(node: Any) -> bool:
    return isinstance(node, Program)
