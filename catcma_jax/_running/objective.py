"""Calling a user's objective and reading what it returns, with advice for the usual mistakes."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.program import Program
from catcma_jax._kernels.record import Fixed, Record, static
from catcma_jax._optimiser.inputs import saturated
from catcma_jax._optimiser.outcome import Outcome
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

_JIT_FALSE = "Or pass jit=False to minimize, which calls any Python function with plain values."
_ADVICE = {
    jax.errors.TracerArrayConversionError: (
        "The objective gave a traced value to NumPy, or to a library built on it. Use jax.numpy."
    ),
    jax.errors.TracerBoolConversionError: (
        "The objective uses a traced value in a Python if, while, min or max."
        " Use jnp.where, jnp.minimum or jax.lax.cond."
    ),
    jax.errors.TracerIntegerConversionError: (
        "The objective uses a traced value as a list index or in range()."
        " Index a jnp.array, or use jax.lax.fori_loop."
    ),
    jax.errors.ConcretizationTypeError: (
        "The objective needs a Python number from a traced value, as float() and math do."
        " Use jax.numpy."
    ),
}


class Traced(Record):
    """An objective as it was when `minimize` was called.

    Attributes:
        program: From a point's codes and a `(2,)` key to an `Outcome`, whose aux is a flat dict.
        example: Codes of one point, typed as the program needs them.
        count: The length of the points' leading axis if it is batched, or else `None`.
        aux_structure: How the user's aux is made from that dict.
    """

    program: Program
    example: Point
    count: int | None = static()
    aux_structure: tuple[Any, tuple[str, ...]] = static()

    def aux_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The flat aux of one point."""
        aux, first = self.program.shapes().aux, 0 if self.count is None else 1
        return {name: jax.ShapeDtypeStruct(x.shape[first:], x.dtype) for name, x in aux.items()}

    def aux_of(self, flat: dict[str, Any]) -> Any:
        """The user's aux, with `Fixed` in the place of anything that is not an array."""
        structure, names = self.aux_structure
        return structure.unflatten([flat[name] for name in names])

    def fitness_at(self, point: Point, key: Any) -> jax.Array:
        """The value of one point."""
        key = np.zeros(2, np.uint32) if key is None else key
        if (count := self.count) is None:
            return self.program(point, key).fitness
        points = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), point)
        return self.program(points, key).fitness[0]


class Objective:
    """A function, and the way to call it: `fn(params, [key], *args)`."""

    def __init__(self, fn: Callable[..., Any], args: Any, with_key: Any, batched: Any) -> None:
        if not callable(fn):
            raise TypeError(f"The first argument must be the function to minimise, not {fn!r}.")
        if not isinstance(args, tuple):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}: for one argument, write"
                " args=(data,)."
            )
        self.fn, self.args = fn, args
        self.with_key = _checks.flag("with_key", with_key)
        self.batched = _checks.flag("batched", batched)
        _check_signature(fn, ["params", *["key"] * self.with_key], len(args))

    def arguments(self, params: Any, words: Any) -> tuple[Any, ...]:
        """What `fn` is called with. `words` are those of the generation's key."""
        keys = [jax.random.wrap_key_data(words, impl="threefry2x32")] if self.with_key else []
        return params, *keys, *self.args

    def trace(self, space: Space, count: int, beside: Any) -> Traced:
        """The objective as it is now, of `count` points if it is batched.

        Under `shard_map`, its points vary over the same devices as `beside` does.
        """
        batch, structures = (count,) if self.batched else (), []

        def evaluate(point: Point, words: jax.Array) -> Outcome:
            arguments = self.arguments(space.params(space.values(point, batch)), words)
            first = 1 + self.with_key
            try:
                value = self.fn(*arguments[:first], *map(_as_jax, arguments[first:]))
            except tuple(_ADVICE) as error:
                advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
                raise TypeError(f"{advice} {_JIT_FALSE}") from error
            fitness, aux = _parts(value, batch)
            fitness = fitness if isinstance(fitness, jax.Array) else jnp.asarray(fitness, float)
            named, structure = _flat_aux(aux, batch)
            structures.append((structure, tuple(named)))
            if self.with_key:  # a derivative needs the key that the answer had
                named["key"] = jnp.broadcast_to(words, (*batch, 2))
            return Outcome(saturated(jnp, fitness, space.dtype), aux=named)

        examples = vary_with((space.zeros(batch), np.zeros(2, np.uint32), space.zeros()), beside)
        program = Program.trace(evaluate, *examples[:2])
        return Traced(program, examples[2], count if self.batched else None, structures[0])

    def outcomes(self, value: Any, count: int) -> list[Outcome]:
        """What a Python call on `count` points returned, as an outcome for each."""
        if not self.batched:
            return [_plain(*_parts(value, ()))]
        if isinstance(value, list | tuple) and len(value) == count:
            return [_plain(*_parts(each, ())) for each in value]
        fitness, aux = _parts(value, (count,))
        structure: Any
        columns, structure = jax.tree.flatten_with_path(aux, lambda x: isinstance(x, list))
        for path, column in columns:
            _check_batch(
                path, (len(column),) if isinstance(column, list) else np.shape(column), count
            )
        rows = [structure.unflatten([column[i] for _, column in columns]) for i in range(count)]
        return list(map(_plain, fitness, rows))


def _check_signature(fn: Callable[..., Any], leading: list[str], more: int) -> None:
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):  # not every callable tells
        return
    names = leading + [f"args[{place}]" for place in range(more)]
    try:
        signature.bind(*names)
    except TypeError as error:
        raise TypeError(
            f"The objective takes {signature}, but would be called with ({', '.join(names)}):"
            f" {error}. Check args and with_key."
        ) from None


def _as_jax(argument: Any) -> Any:
    """With its NumPy arrays as `jit` would pass them, so that a traced value can index them."""

    def is_numbers(x: Any) -> bool:
        return isinstance(x, np.ndarray) and (x.dtype.kind in "biufc" or x.dtype == jnp.bfloat16)

    if not any(map(is_numbers, jax.tree.leaves(argument))):
        return argument
    return jax.tree.map(lambda x: jnp.asarray(x) if is_numbers(x) else x, argument)


def _parts(value: Any, batch: tuple[int, ...]) -> tuple[Any, Any]:
    """The fitness and aux of what the objective returned."""
    fitness, aux = (value.fitness, value.aux) if isinstance(value, Outcome) else (value, None)
    is_listed = isinstance(fitness, list | tuple)
    shape = (len(fitness),) if is_listed else tuple(getattr(fitness, "shape", ()))
    if shape != batch and batch:
        raise ValueError(
            f"With batched=True the objective must return shape {batch}, a number for each point,"
            f" but returned shape {shape}."
        )
    if shape != batch:
        raise ValueError(
            f"The objective must return a scalar for one point, but returned shape {shape}."
            " Reduce it to one number, with sum or mean for instance. Metrics go in"
            " cc.Outcome(fitness, aux=metrics)."
        )
    if is_listed:
        return [_parts(each, ())[0] for each in fitness], aux
    kind = getattr(getattr(fitness, "dtype", None), "kind", "f")
    if kind in "cUS" or isinstance(fitness, str) or not (batch or hasattr(fitness, "__float__")):
        raise TypeError(
            f"The objective must return a real number (NaN for a failure), not {fitness!r}."
        )
    return fitness, aux


def _plain(fitness: Any, aux: Any) -> Outcome:
    if _checks.is_traced(fitness):
        raise TypeError("jit=False needs minimize to be outside jit, vmap and grad.")
    # The objective may fill the same container again.
    return Outcome(float(fitness), aux=copy.copy(aux) if isinstance(aux, dict | list) else aux)


def _flat_aux(aux: Any, batch: tuple[int, ...]) -> tuple[dict[str, jax.Array], Any]:
    arrays = jax.Array | np.ndarray | np.generic | int | float | complex
    aux = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, arrays) else Fixed(x), aux)
    leaves, structure = jax.tree.flatten_with_path(aux)
    for path, leaf in leaves:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise TypeError(f"aux{jax.tree_util.keystr(path)} is a key: return its key_data.")
        if batch:
            _check_batch(path, leaf.shape, *batch)
    return {f"aux{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}, structure


def _check_batch(path: Any, shape: tuple[int, ...], count: int) -> None:
    if shape[:1] != (count,):
        raise ValueError(
            f"With batched=True, aux{jax.tree_util.keystr(path)} needs a leading axis of {count},"
            f" one for each point, but has shape {shape}."
        )
