"""A user's function as it is now: its traced operations, apart from the arrays that they read.

Programs whose operations are known to be the same have equal pytree structures. So `jit` shares
compiled code between them, and that code holds neither the function nor its arrays.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import PyTreeDef

from catcma_jax._jax_internals import jaxprs
from catcma_jax._kernels.record import Record, static


class Program(Record):
    """A traced function of one run, as a pytree whose leaves are the function's data.

    Attributes:
        data: The arrays and numbers that the function closed over.
        operations: What it does with them and with its arguments.
        results: The pytree structure of what it returns.
        has_vmap: Whether `jax.vmap` can batch it. If not, it is mapped by a loop.
        batches: For each of the caller's `vmap`s that has been merged into the lanes, its size and
            which of the data have gained its axis.
    """

    data: list[jax.Array]
    operations: jaxprs.Operations = static()
    results: PyTreeDef = static()
    has_vmap: bool = static()
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = static()

    @classmethod
    def trace(cls, function: Callable[..., object], *examples: chex.ArrayTree) -> Self:
        """The program of a function, for arguments with the shapes and dtypes of `examples`."""
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.explicit_axes and not mesh.manual_axes:
            # A loop whose types know no mesh could not be batched over one of its axes.
            sharding = jax.NamedSharding(mesh, jax.P())
            examples = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), examples
            )
        # JAX remembers the trace of a function that it has seen, so it is given a new one.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        operations, data = jaxprs.split(traced)
        program = cls(data, operations, jax.tree.structure(shapes), True, ())
        # Under `vmap`, a write to a `Ref` would take place once for a whole batch, if at all.
        if operations.has_refs or (operations.may_lack_vmap and not _can_vmap(program, examples)):
            return program.replace(has_vmap=False)
        return program

    def __call__(self, *arguments: chex.ArrayTree) -> Any:
        """The function's result for one run."""
        return self.results.unflatten(self.operations(*self.data, *jax.tree.leaves(arguments)))

    def shapes(self) -> Any:
        """The result, with a `ShapeDtypeStruct` in the place of each array."""
        return self.results.unflatten(self.operations.result_types)

    def over_lanes(self, *arguments: chex.ArrayTree, rows: int | None = None) -> Any:
        """The result for each lane, from arguments with lanes.

        With `rows`, the first argument and the result also have a leading axis of that length.
        """

        def of_one_run(data: list[jax.Array], arguments: tuple[chex.ArrayTree, ...]) -> Any:
            program = self.replace(data=data)
            if rows is None:
                return program(*arguments)
            first, *shared = arguments
            return self._map(lambda row: program(row, *shared), first, rows, axis=0)

        def of_lanes(data: list[jax.Array], arguments: tuple[chex.ArrayTree, ...]) -> Any:
            lanes = jax.tree.leaves(arguments)[0].shape[-1]
            return self._map(functools.partial(of_one_run, data), arguments, lanes, axis=-1)

        mapped: Callable[..., Any] = of_lanes
        for size, has_axis in self.batches:
            mapped = functools.partial(self._over_batch, mapped, size, has_axis)
        return mapped(self.data, arguments)

    def batched(self, size: int, has_axis: Self) -> Self:
        """The program for `size` times as many lanes, under one more `vmap`.

        `has_axis` has a boolean for each of the data: whether it has gained a leading axis.
        """
        if not self.batches and not any(has_axis.data):
            return self
        return self.replace(batches=(*self.batches, (size, tuple(map(bool, has_axis.data)))))

    def of_lane(self, lane: jax.Array) -> Self:
        """The program with the data of one lane alone, by its `()` number."""
        data = self.data
        for size, has_axis in reversed(self.batches):
            data = [x[lane % size] if has else x for x, has in zip(data, has_axis, strict=True)]
            lane //= size
        return self.replace(data=data, batches=())

    def _over_batch(
        self,
        function: Callable[..., Any],
        size: int,
        has_axis: tuple[bool, ...],
        data: list[jax.Array],
        arguments: chex.ArrayTree,
    ) -> Any:
        """Split one `vmap`'s axis off the lanes, and map over it together with its data."""

        def of_one(mapped: tuple[dict[int, jax.Array], chex.ArrayTree]) -> Any:
            return function([mapped[0].get(i, x) for i, x in enumerate(data)], mapped[1])

        own = {i: jnp.moveaxis(x, 0, -1) for i, x in enumerate(data) if has_axis[i]}
        split = jax.tree.map(
            lambda x: x.reshape(*x.shape[:-1], x.shape[-1] // size, size), arguments
        )
        result = self._map(of_one, (own, split), size, axis=-1)
        return jax.tree.map(lambda x: lax.collapse(x, x.ndim - 2), result)

    def _map(self, function: Callable[..., Any], tree: chex.ArrayTree, size: int, axis: int) -> Any:
        """`function` of each of `size` slices of a pytree along an axis, stacked along it."""
        if size == 1 and axis == -1:  # a batched objective then sees exactly its own axis
            result = function(jax.tree.map(lambda x: lax.squeeze(x, [-1]), tree))
            return jax.tree.map(lambda x: lax.expand_dims(x, [x.ndim]), result)
        if self.has_vmap:
            return jax.vmap(function, axis, axis, axis_size=size)(tree)
        tree = jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), tree)
        results = lax.scan(lambda _, one: (None, function(one)), None, tree, length=size)[1]
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), results)


def _can_vmap(program: Program, examples: tuple[chex.ArrayTree, ...]) -> bool:
    def batch(examples: tuple[chex.ArrayTree, ...]) -> None:
        pairs = jax.tree.map(lambda x: lax.broadcast(x, (2,)), examples)
        jax.vmap(program, axis_size=2)(*pairs)

    try:
        jax.eval_shape(batch, examples)
    except Exception:  # JAX has no one type for this, and any other fault shows again in the loop
        return False
    return True


def programs_in(tree: object) -> list[Program]:
    """All those in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Program))
    return [node for node in nodes if isinstance(node, Program)]
