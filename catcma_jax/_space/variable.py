"""What all kinds of variable share."""

import abc
import functools
import hashlib
import math
from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from catcma_jax import _checks
from catcma_jax._kernels.record import Array
from catcma_jax._numbers import unwrapped

MOST_ELEMENTS = 10_000_000


class Variable(abc.ABC):
    """An immutable leaf of a space, equal to any other that describes the same search.

    The search holds a code for each element: a real's value, or else the position of the value.

    Attributes:
        _kind: The field of `Point` that holds its codes.
    """

    _kind: ClassVar[str]
    shape: tuple[int, ...]

    @property
    @abc.abstractmethod
    def _free(self) -> np.ndarray:
        """Which elements have more than one value, `(size,)`."""

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The arguments that define the variable; positional ones have names starting with `_`."""

    @abc.abstractmethod
    def _check_fits(self, dtype: np.dtype) -> None:
        """Raise `ValueError` if a search in `dtype` cannot represent the values."""

    @abc.abstractmethod
    def _value(self, codes: jax.Array, dtype: np.dtype) -> Any:
        """What a traced objective receives for `(..., *shape)` codes."""

    @abc.abstractmethod
    def _plain(self, codes: np.ndarray) -> Any:
        """What a Python objective receives for `(..., *shape)` codes."""

    @abc.abstractmethod
    def _codes(self, values: Any, dtype: np.dtype, axes: int) -> Array:
        """The codes of a user's values, which have `axes` leading axes before the variable's shape.

        An illegal value raises `ValueError` or, if it is traced, gets the nearest legal code.
        """

    def _each_plain(self, codes: np.ndarray) -> list[Any]:
        """As `_plain`, for each of `(count, *shape)` codes."""
        values = self._plain(codes.copy())
        return values.tolist() if codes.ndim == 1 else list(values)

    def _json(self, codes: np.ndarray) -> Any:
        """The values of `(..., *shape)` codes, as JSON can hold them."""
        return np.asarray(self._plain(codes)).tolist()

    def _constants(self) -> np.ndarray:
        """`(size,)` codes, which are valid for the elements that are not free."""
        return np.zeros(self._free.size, int)

    def _identity(self) -> Hashable:
        """What tells two variables apart, beyond their description."""
        return None

    def _set(self, **attributes: Any) -> None:
        """Set attributes during construction, which `__setattr__` would refuse."""
        self.__dict__.update(attributes)

    def _flat(self, array: ArrayLike) -> np.ndarray:
        """An array broadcast to the variable's shape and flattened, `(size,)`."""
        return np.broadcast_to(array, self.shape).ravel()

    @functools.cached_property
    def _description(self) -> str:
        """The `repr`, with a digest of the arguments if it abridges any. Equal in every process."""
        exact = [
            np.ascontiguousarray(value).tobytes() if isinstance(value, np.ndarray) else repr(value)
            for value in self._arguments().values()
        ]
        digest = hashlib.sha256(repr(exact).encode()).hexdigest()[:12]
        return f"{self!r} #{digest}" if "…" in repr(self) else repr(self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: make a new one.")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Variable)
            and self._description == other._description
            and self._identity() == other._identity()
        )

    def __hash__(self) -> int:
        return hash(self._description)

    def __repr__(self) -> str:
        arguments = self._arguments() | ({"shape": self.shape} if self.shape else {})
        parts = [
            _abridged(value) if name.startswith("_") else f"{name}={_abridged(value)}"
            for name, value in arguments.items()
        ]
        return f"{type(self).__name__}({', '.join(parts)})"


def numbers(name: str, value: Any) -> np.ndarray:
    """A read-only copy of a number or an array of them."""
    if _checks.is_traced(value):
        raise TypeError(f"{name} must be known when tracing: only a Float takes traced ones.")
    array = np.array(unwrapped(value))
    if array.dtype == object and all(isinstance(x, int | float) for x in array.flat):
        array = array.astype(float)
    if not (array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.number)):
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    if array.dtype.kind == "c" or np.isnan(array).any():
        raise ValueError(f"{name} must be real and not NaN, but is {value!r}.")
    array.setflags(write=False)
    return array


def shape_of(shape: Any, **arrays: ArrayLike | None) -> tuple[int, ...]:
    """The shape asked for, or else the one that the array arguments broadcast to."""
    sizes = shape if np.ndim(shape) else [shape]
    asked = tuple(_checks.whole_number("shape", size, 1, MOST_ELEMENTS) for size in sizes)
    given = {name: np.shape(array) for name, array in arrays.items() if array is not None}
    try:
        common = np.broadcast_shapes(asked, *given.values())
    except ValueError:
        common = None
    if common is None or (asked and common != asked):
        raise ValueError(f"The shapes {given} do not broadcast to shape={asked}.")
    if not 1 <= math.prod(common) <= MOST_ELEMENTS:
        raise ValueError(f"A variable has 1 to {MOST_ELEMENTS:,} elements, not shape {common}.")
    return common


def ordered_items(name: str, items: Any, most: int) -> list[Any]:
    """Check that the argument `name` is a sequence of 1 to `most` items, and list them.

    NumPy and JAX scalars become Python ones.
    """
    if isinstance(items, str | bytes):
        raise TypeError(f"{name} must be a sequence, not the string {items!r}: put it in a list.")
    if isinstance(items, set | frozenset) or not hasattr(items, "__iter__"):
        raise TypeError(f"{name} must be a sequence, which has an order, not {items!r}.")
    if _checks.is_traced(items if isinstance(items, list | tuple | jax.Array) else None):
        raise TypeError(f"{name} must be known when tracing, since a space is static.")
    if isinstance(items, jax.Array):
        items = np.asarray(items)
    result = [item for item, _ in zip(items, range(most + 1), strict=False)]
    if not 1 <= len(result) <= most:
        raise ValueError(
            f"{name} must have 1 to {most:,} items, but is {'longer' if result else 'empty'}."
        )
    return [as_python(item) for item in result]


def as_python(item: Any) -> Any:
    """A NumPy or JAX scalar as a Python one; anything else as it is."""
    item = unwrapped(item) if isinstance(item, np.ma.MaskedArray) else item
    is_scalar = isinstance(item, np.generic | np.ndarray | jax.Array) and not item.ndim
    return item.item() if is_scalar else item


def integer_type(dtype: np.dtype) -> np.dtype:
    """The integer type as wide as a float type."""
    return np.dtype(f"int{8 * dtype.itemsize}")


def dtype_error(dtype: np.dtype, problem: str) -> ValueError:
    """The error for a variable that `dtype` cannot represent, with `problem` and a remedy."""
    remedy = "dtype=float64 (with jax_enable_x64), or jit=False" if dtype == np.float32 else None
    return ValueError(
        f"{problem} in dtype {dtype}. Rescale it{f', or use {remedy}' if remedy else ''}."
    )


def _abridged(value: Any) -> str:
    """The `repr` of an argument, with a long list or array cut to its first few items."""
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.size > 12 else value.tolist()
    if isinstance(value, list) and len(value) > 12:
        return f"[{', '.join(map(repr, value[:6]))}, … {len(value):,} in all]"
    return repr(value)
