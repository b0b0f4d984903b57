"""A user's `where` as a function of codes, whether it is written in JAX or in plain Python."""

import abc
import itertools
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax import _checks
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.program import Program
from catcma_jax._kernels.record import Array, Record, static
from catcma_jax._numbers import unwrapped
from catcma_jax._space.named import compared_strings
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

MOST_VALUES = 10_000
_NOT_JAX = (
    "where must be JAX in a compiled search. Use jax.numpy, and in the place of and, or and if,"
    " use & and | or return a list. With jit=False, or in a Study, it may be any Python."
)

Where = Callable[..., object]


class Predicate(Record, abc.ABC):
    """What compiled code calls.

    Attributes:
        are_numbers: For each value, whether it says how far a point is from the edge.
    """

    are_numbers: tuple[bool, ...] = static()

    @abc.abstractmethod
    def values(self, points: Point, count: int, lanes: int) -> jax.Array:
        """The `(count, J)` values of `(count, ...)` points."""

    def of_lane(self, lane: jax.Array) -> Self:
        """The predicate of one lane alone, by its number."""
        return self

    def take_error(self) -> BaseException | None:
        """As `Region.take_error`."""
        return None


class TracedPredicate(Predicate):
    """A `where` in JAX.

    Attributes:
        program: From one point's codes to its values.
    """

    program: Program

    @classmethod
    def of(cls, where: Where, space: Space, varying: object) -> Self:
        """The function as it is now. Under `shard_map`, its points vary as `varying` does."""
        are_numbers: list[bool] = []

        def values(point: Point) -> jax.Array:
            try:
                parts = _parts(where(space.params(space.values(point))))
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
                raise TypeError(_NOT_JAX) from error
            are_numbers.extend(_are_numbers(parts))
            return jnp.concatenate([_as_values(jnp, part, space.dtype) for part in parts])

        program = Program.trace(values, vary_with(space.zeros(), varying))
        return cls(tuple(are_numbers), program)

    def values(self, points: Point, count: int, lanes: int) -> jax.Array:
        if not jax.tree.leaves(points):  # a space of constants
            values = self.program(points)
            return jnp.broadcast_to(values[:, None], (count, len(values), lanes))
        return self.program.over_lanes(points, rows=count)

    def of_lane(self, lane: jax.Array) -> Self:
        return self.replace(program=self.program.of_lane(lane))


class PythonWhere:
    """A `where` in plain Python. Compiled code reaches it through `predicate`, while this lives.

    Attributes:
        error: What it raised when compiled code last called it, which cannot pass errors on.
    """

    def __init__(self, where: Where, space: Space) -> None:
        self._where = where
        self._space = space.comparable_with(compared_strings(where))
        self.error: BaseException | None = None

    def predicate(self, example: np.ndarray) -> "PythonPredicate":
        """Its stand-in for compiled code. It is called once, at the flat codes of an `example`."""
        parts = _parts(self._where(self._params(example[None])[0]))
        number = next(_numbers)
        _living[number] = self
        return PythonPredicate(_are_numbers(parts), np.array(number, np.int32))

    def is_legal(self, codes: np.ndarray) -> bool:
        """Whether the point with these flat codes is."""
        return bool(np.all(self._values(self._params(codes[None])[0]) <= 0))

    def each_values(self, codes: np.ndarray, count: int) -> np.ndarray:
        """`(rows, count)` values for rows of flat codes. It keeps any error, and returns +inf.

        A function that stops at its first failed test returns fewer values, and is padded.
        """
        table = np.full((len(codes), count), -np.inf)
        try:
            for row, params in zip(table, () if self.error else self._params(codes), strict=False):
                values = self._values(params)
                row[: len(values)] = values[:count]
                if len(values) > count:
                    row[-1] = values[count - 1 :].max()
        except BaseException as error:
            self.error = error
        return np.full_like(table, np.inf) if self.error else table

    def _params(self, codes: np.ndarray) -> list[object]:
        return self._space.each_plain(self._space.unflattened(codes), len(codes))

    def _values(self, params: object) -> np.ndarray:
        value = self._where(params)
        items = value if isinstance(value, list | tuple) else [value]
        if items and all(type(x) in _SCALARS for x in items):  # spares an array for each
            return np.array([_SCALARS[type(x)](x) for x in items], float)
        return np.concatenate([_as_values(np, x, np.dtype(float)) for x in _parts(value)])


def _of_a_boolean(value: object) -> float:
    return -np.inf if value else np.inf


def _of_a_number(value: float) -> float:
    return value if value == value else np.inf


_SCALARS: dict[type, Callable[..., float]] = {
    **dict.fromkeys((bool, np.bool_), _of_a_boolean),
    **dict.fromkeys((int, float, np.int64, np.float64), _of_a_number),
}
_numbers = itertools.count()
_living: weakref.WeakValueDictionary[int, PythonWhere] = weakref.WeakValueDictionary()


class PythonPredicate(Predicate):
    """Calls back a `PythonWhere`. That is named by a number, so that searches share their code.

    Attributes:
        number: `()`, its key among the living ones.
    """

    number: Array

    def values(self, points: Point, count: int, lanes: int) -> jax.Array:
        parts = [jnp.zeros((count, 0, lanes)), *jax.tree.leaves(points)]
        codes = jnp.concatenate(parts, axis=1, dtype=jnp.float64).swapaxes(1, 2)
        # A callback may run in a thread that has float64 off, so the floats pass as words.
        words = lax.bitcast_convert_type(codes, jnp.uint32)
        are_numbers = np.array(self.are_numbers)
        result = jax.ShapeDtypeStruct((count, lanes, len(are_numbers), 2), jnp.uint32)
        values = jax.pure_callback(
            _call_back, result, self.number, words, are_numbers, vmap_method="sequential"
        )
        return lax.bitcast_convert_type(values, jnp.float64).swapaxes(1, 2)

    def take_error(self) -> BaseException | None:
        where = _living[int(self.number)]
        error = where.error
        where.error = None
        return error


def _call_back(number: Array, words: Array, are_numbers: Array) -> np.ndarray:
    """The words of `(count, lanes, J)` values, from those of flat codes. `are_numbers` gives J."""
    count, lanes = words.shape[:2]
    codes = np.array(words).view(float).reshape(count * lanes, -1)
    values = _living[int(np.asarray(number))].each_values(codes, len(are_numbers))
    return values.view(np.uint32).reshape(count, lanes, -1, 2)


def _parts(value: object) -> list[Array]:
    """What a `where` returned, as checked flat arrays."""
    parts = []
    for leaf in jax.tree.leaves(value, is_leaf=lambda x: x is None):
        array = leaf if _checks.is_traced(leaf) else np.asarray(unwrapped(leaf))
        if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
            raise TypeError(
                "where must return booleans that are true at a legal point, or numbers that are at"
                f" most 0 there, not {value!r}."
            )
        parts.append(array.ravel())
    _checks.within_limit("values from where", sum(map(len, parts)), MOST_VALUES)
    return parts if any(map(len, parts)) else [np.array([True])]


def _are_numbers(parts: list[Array]) -> tuple[bool, ...]:
    """For each element of these flat arrays, whether it is a number and not a boolean."""
    return tuple(part.dtype != bool for part in parts for _ in range(len(part)))


def _as_values(xp: ModuleType, part: Array, dtype: np.dtype) -> Array:
    """Booleans or numbers as values in `dtype`. A positive number stays so, however small."""
    if part.dtype == bool:
        return xp.where(part, -np.inf, np.inf).astype(dtype)
    values = part.astype(dtype)
    violated = xp.where(xp.isnan(values), np.inf, xp.maximum(values, np.finfo(dtype).tiny))
    return xp.where(part <= 0, values, violated)
