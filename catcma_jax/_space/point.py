"""A point of a space, as flat arrays of codes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._space.variable import integer_type


class Point(NamedTuple):
    """The codes of a space's free elements, by kind. A kind that the space lacks is `None`.

    An element is one scalar of a variable, and is free if it has more than one possible value. The
    same tuple also holds other data by kind, such as a mask over the codes.

    Attributes:
        reals: The values of `Float`s, `(..., N_co)`.
        levels: The positions of `Int`s and `Ordinal`s among their values, from 0, `(..., N_in)`.
        categories: The indices of `Categorical`s, `(..., N_ca)`.
        arrangements: The numbers in `Permutation`s and `Subset`s, `(..., N_ar)`.
    """

    reals: Any
    levels: Any
    categories: Any
    arrangements: Any = None

    @property
    def discrete(self) -> tuple[Any, ...]:
        """All fields but the reals."""
        return self.levels, *self.unordered

    @property
    def unordered(self) -> tuple[Any, ...]:
        """The fields that the Gaussian has no coordinates for."""
        return self.categories, self.arrangements


# The code, for each kind, of an element whose value was not given.
UNKNOWN = Point(reals=np.nan, levels=-1, categories=-1, arrangements=-1)


def code_types(dtype: np.dtype) -> Point:
    """The dtype of each kind's codes, in a search of this float type."""
    return Point(dtype, integer_type(dtype), np.dtype(np.int32), np.dtype(np.int32))


def known(point: Point) -> Point:
    """Booleans of the point's shapes, which are false where a code is that of `UNKNOWN`."""
    return jax.tree.map(lambda x: ~jnp.isnan(x) if x.dtype.kind == "f" else x >= 0, point)


def of_coordinates(flags: Point) -> jax.Array:
    """Join a mask's `reals` and `levels` into one over the Gaussian's `(..., n)` coordinates."""
    return jnp.concatenate([x for x in flags[:2] if x is not None], axis=-2)


def point_at(points: Point, index: int | tuple[object, ...]) -> Point:
    """Each kind's codes at an index, such as a row's number. It is quicker than a `tree.map`."""
    return Point(*(None if x is None else x[index] for x in points))


def flat_codes(point: Point) -> np.ndarray:
    """One point's NumPy codes in a row of float64, which holds any code exactly."""
    return np.concatenate([(), *(x for x in point if x is not None)], dtype=float)


def overridden(points: Point, fixed: Point | None) -> Point:
    """Points with each of the `fixed` codes that is not negative in the place of their own."""
    by_kind = zip(fixed or (None,) * len(points), points, strict=True)
    return Point(*(x if code is None else jnp.where(code >= 0, code, x) for code, x in by_kind))
