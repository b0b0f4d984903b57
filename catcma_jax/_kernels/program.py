"""A user's function as it is now: its traced operations, apart from the arrays that they read.

Programs with the same operations have equal pytree structures, so `jit` shares compiled code
between them, and that code holds neither the function nor its arrays.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import lax

from catcma_jax._kernels import jaxprs
from catcma_jax._kernels.record import Record, static


class Program(Record):
    """A function of one run.

    Attributes:
        data: The arrays and numbers that it closed over.
        operations: What it does with them and with its arguments.
        results: The pytree structure of what it returns.
        batches: For each `vmap` that has joined the lanes, its size and the data that it maps.
    """

    data: list[Any]
    operations: jaxprs.Operations = static()
    results: Any = static()
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = static()

    @classmethod
    def trace(cls, function: Callable[..., Any], *examples: Any) -> Self:
        """The program of a function, for arguments like these."""
        # JAX remembers the trace of a function that it has seen, so it is given a new one.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        operations, data = jaxprs.separate(traced)
        return cls(data, operations, jax.tree.structure(shapes), ())

    def __call__(self, *arguments: Any) -> Any:
        """The result for one run."""
        return self.results.unflatten(self.operations(*self.data, *jax.tree.leaves(arguments)))

    def shapes(self) -> Any:
        """The shapes and dtypes of the result."""
        return self.results.unflatten(self.operations.result_types)

    def over_lanes(self, *arguments: Any, around: Callable[..., Any] = lambda f: f) -> Any:
        """The result for each lane. `around` transforms the function of one run first."""

        def call(data: list[Any], arguments: Any) -> Any:
            return around(self.replace(data=data))(*arguments)

        mapped = jax.vmap(call, (None, -1), -1)
        for size, has_axis in self.batches:
            mapped = functools.partial(_over_batch, mapped, size, has_axis)
        return mapped(self.data, arguments)

    def batched(self, size: int, has_axis: Self) -> Self:
        """For `size` times as many lanes, given which of the data have gained a leading axis."""
        if not self.batches and not any(has_axis.data):
            return self
        return self.replace(batches=(*self.batches, (size, tuple(has_axis.data))))


def _over_batch(
    function: Callable[..., Any], size: int, has_axis: tuple[bool, ...], data: Any, arguments: Any
) -> Any:
    split = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], x.shape[-1] // size, size), arguments)
    result = jax.vmap(function, ([0 if has else None for has in has_axis], -1), -1)(data, split)
    return jax.tree.map(lambda x: lax.collapse(x, x.ndim - 2), result)
