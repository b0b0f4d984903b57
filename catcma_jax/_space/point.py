"""A point of a space, as flat arrays of codes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Point(NamedTuple):
    """The codes of a space's free elements, by kind. A kind that it lacks is `None`.

    Attributes:
        reals: The values of `Float`s, `(..., N_co)`.
        levels: The positions of `Int`s and `Ordinal`s, `(..., N_in)`.
        categories: The indices of `Categorical`s, `(..., N_ca)`.
    """

    reals: Any
    levels: Any
    categories: Any


UNKNOWN = Point(reals=np.nan, levels=-1, categories=-1)


def known(point: Point) -> Point:
    """Which codes are not `UNKNOWN`'s."""
    return jax.tree.map(lambda x: ~jnp.isnan(x) if x.dtype.kind == "f" else x >= 0, point)


def of_coordinates(flags: Point) -> jax.Array:
    """The flags of the reals and then of the integers, `(..., n)`, with lanes."""
    return jnp.concatenate([x for x in flags[:2] if x is not None], axis=-2)
