"""Variables whose values are listed: `Ordinal` and `Categorical`."""

import copy
import enum
import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.record import Array
from catcma_jax._space.choice import Choice, Options, pick
from catcma_jax._space.named import is_function, named
from catcma_jax._space.variable import (
    Variable,
    as_python,
    dtype_error,
    integer_type,
    numbers,
    ordered_items,
    shape_of,
)

MOST_CHOICES = 100_000


class Listed(Variable):
    """One of some listed values. Numbers arrive as themselves, and anything else as a `Choice`."""

    _options: Options
    _compared_names: Collection[str] = ()  # those that a Python objective is known to compare with

    @functools.cached_property
    def _free(self) -> np.ndarray:
        return self._flat(len(self._options.values) > 1)

    @functools.cached_property
    def _numbers(self) -> np.ndarray | None:
        """The values as an array, if they are all numbers."""
        values = self._options.values
        if not all(isinstance(x, int | float) and not isinstance(x, enum.Enum) for x in values):
            return None
        array = numbers("each number", values)
        if len(np.unique(array)) < len(array):
            raise ValueError(f"Choices must differ, but a number is repeated in {values}.")
        return array

    def _table(self, dtype: np.dtype) -> np.ndarray:
        """The numeric choices, `(K,)`, as an objective gets them in a search in `dtype`."""
        array = np.asarray(self._numbers)
        with np.errstate(over="ignore"):
            types = {"b": array.dtype, "f": dtype}
            return array.astype(types.get(array.dtype.kind, integer_type(dtype)))

    def _identity(self) -> Hashable:
        return self._options

    def _check_fits(self, dtype: np.dtype) -> None:
        if self._numbers is None:
            return
        table = self._table(dtype)
        is_close = np.isclose(table, self._numbers, rtol=1e-6, atol=0)
        if not is_close.all() or len(np.unique(table)) < len(table):
            raise dtype_error(dtype, "its values cannot be represented or told apart")

    def _value(self, codes: jax.Array, dtype: np.dtype) -> Any:
        if self._numbers is None:
            return Choice(codes, self._options)
        table = self._table(dtype)
        if table.dtype.kind == "i" and np.array_equal(table, np.arange(len(table))):
            return codes.astype(table.dtype)
        return jnp.asarray(table).at[codes].get(mode="promise_in_bounds")

    def _plain(self, codes: np.ndarray) -> Any:
        if codes.ndim and self._numbers is not None:
            return self._numbers[codes]
        return pick(self._plain_choices, codes)

    def _each_plain(self, codes: np.ndarray) -> list[Any]:
        if codes.ndim > 1:
            return list(self._plain(codes))
        return [self._plain_choices[index] for index in codes.tolist()]

    @functools.cached_property
    def _plain_choices(self) -> Sequence[Any]:
        """Each choice as a Python objective receives it.

        A function gets a stand-in that also equals its name. Data stay as they are, since `is` and
        compiled libraries see through a stand-in; unless the objective compares with their name.
        """
        if self._numbers is not None:
            return self._options.values
        choices = []
        for index, (name, x) in enumerate(
            zip(self._options.names, self._options.values, strict=True)
        ):
            is_compared = name in self._compared_names and not (isinstance(x, str) and x == name)
            choices.append(named(x, name, index) if is_compared or is_function(x) else x)
        return choices

    def _comparable_with(self, names: Collection[str]) -> Self:
        """A copy whose plain choices of these names also compare equal to the names."""
        variable = copy.copy(self)
        variable._set(_compared_names=names)
        vars(variable).pop("_plain_choices", None)
        return variable

    def _json(self, codes: np.ndarray) -> Any:
        return pick(self._json_choices, codes)

    @functools.cached_property
    def _json_choices(self) -> Sequence[Any]:
        """Each choice for JSON: a number or `None` as itself, and any other as its name."""
        if self._numbers is not None:
            return self._options.values
        named = zip(self._options.names, self._options.values, strict=True)
        literal = (type(None), bool, int, float)
        return [x if type(x) in literal and name == repr(x) else name for name, x in named]

    def _codes(self, values: Any, dtype: np.dtype, axes: int) -> Array:
        if self._numbers is None or isinstance(values, Choice):
            found = self._find_all(values, axes + len(self.shape))
            return jnp.asarray(found) if _checks.is_traced(found) else np.array(found)
        traced = _checks.is_traced(values)
        xp: Any = jnp if traced else np
        order = np.argsort(self._numbers).astype(np.int32)
        table = self._table(dtype)[order]
        table = table.astype(np.int8) if table.dtype == bool else table
        values = jnp.asarray(values) if traced else numbers("a value", values)
        above = xp.clip(xp.searchsorted(table, values), 1, len(table) - 1)
        table = xp.asarray(table)
        nearest = above - (values - table[above - 1] < table[above] - values)
        tolerance = 1e-6 if table.dtype.kind == "f" else 0
        if not traced and not np.allclose(table[nearest], values, rtol=tolerance, atol=0):
            raise ValueError(f"values must be among the choices, but are {values}.")
        return xp.asarray(order)[nearest]

    def _find_all(self, values: Any, depth: int) -> Any:
        """The indices of choices given as a `Choice`, or as names or objects in `depth` lists."""
        if isinstance(values, Choice):
            if values._options.names != self._options.names:
                raise ValueError(f"got a Choice among {values._options}.")
            return values.index
        if not depth and not _checks.is_traced(values):
            return self._options.find(as_python(values))
        is_sequence = hasattr(values, "__iter__") and not isinstance(values, str | jax.core.Tracer)
        if not (depth and is_sequence):
            raise ValueError(f"expected a Choice, or lists of names or choices, not {values!r}.")
        return [self._find_all(value, depth - 1) for value in values]


class Ordinal(Listed):
    """One of some ordered numbers with any gaps, searched by position.

    Args:
        values: The numbers, in any order. They are sorted.
        shape: The shape of the value, for an array of such variables.
    """

    _kind = "levels"

    def __init__(self, values: Any, *, shape: int | tuple[int, ...] = ()) -> None:
        items = ordered_items("values", values, MOST_CHOICES)
        if isinstance(values, Mapping) or not all(isinstance(x, int | float) for x in items):
            raise TypeError(
                f"Ordinal takes a sequence of numbers, not {values!r}. Use Categorical, or an Int"
                " that indexes your own list."
            )
        self._set(
            _options=Options(sorted(x.value if isinstance(x, enum.Enum) else x for x in items))
        )
        self._set(shape=shape_of(shape), _numbers=self._numbers)

    def _arguments(self) -> dict[str, Any]:
        return {"_values": self._numbers}


class Categorical(Listed):
    """One of some unordered choices.

    Choices that are all numbers or booleans arrive as themselves; others arrive as a `Choice`.

    Args:
        choices: A sequence, a dict from name to choice, or a count `K` for `range(K)`.
        shape: The shape of the value, for an array of such variables.
        probabilities: The starting probabilities, `(K,)` or `(*shape, K)`, or a dict by name.
            They default to equal ones.
    """

    _kind = "categories"
    probabilities: np.ndarray | None

    def __init__(
        self, choices: Any, *, shape: int | tuple[int, ...] = (), probabilities: Any = None
    ) -> None:
        names = None
        if isinstance(choices, Mapping):
            names, choices = [str(name) for name in choices], list(choices.values())
            if len(set(names)) < len(names):
                raise ValueError(f"The names of choices must differ as text, but are {names}.")
        elif isinstance(as_python(choices), int | float):
            choices = range(_checks.whole_number("A count of choices", choices, 1, MOST_CHOICES))
        self._set(_options=Options(ordered_items("choices", choices, MOST_CHOICES), names))
        if probabilities is not None:
            probabilities = self._checked_probabilities(probabilities)
        each = None if probabilities is None else probabilities[..., 0]
        self._set(shape=shape_of(shape, probabilities=each), probabilities=probabilities)
        self._set(_numbers=self._numbers)

    def _checked_probabilities(self, probabilities: Any) -> np.ndarray:
        """Check the argument `probabilities`, and return it as `(..., K)` rows that sum to 1."""
        count = len(self._options.values)
        if isinstance(probabilities, Mapping):
            given = {self._options.find(name): p for name, p in probabilities.items()}
            probabilities = [given.get(index, 0) for index in range(count)]
        array = numbers("probabilities", probabilities).astype(float)
        if array.shape[-1:] != (count,):
            raise ValueError(f"{count} choices need {count} probabilities, not {array.shape}.")
        sums = array.sum(axis=-1, keepdims=True)
        if np.any(array < 0) or not np.allclose(sums, 1, atol=0.011):
            raise ValueError(f"probabilities must be >= 0 and sum to 1, but are {array}.")
        return array / sums

    def _start(self) -> np.ndarray:
        """The starting probabilities, `(size, K)`."""
        count = len(self._options.values)
        given = 1 / count if self.probabilities is None else self.probabilities
        return np.broadcast_to(given, (*self.shape, count)).reshape(-1, count)

    def _arguments(self) -> dict[str, Any]:
        choices = list(self._options.names) if self._numbers is None else self._numbers
        given = {} if self.probabilities is None else {"probabilities": self.probabilities}
        return {"_choices": choices} | given
