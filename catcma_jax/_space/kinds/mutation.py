"""Changing one variable of a point at random, whatever its kind."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.random import to_index
from catcma_jax._space.arrangements.base import UNIFORMS_OF_A_MOVE
from catcma_jax._space.point import Point


class MutationDraws(NamedTuple):
    """The random choices that change one element in each of `count` rows.

    Attributes:
        is_picked: `(count, N)`, which of one kind's elements it is, if any.
        for_value: `(count, 1)` uniform draws, for a new value.
        for_length: `(count, 1)` draws below 1, for a step. A larger one makes it longer.
        for_sign: `(count, 1)` uniform draws, for the direction of that step.
        for_move: Further uniform draws in each row, for the move of an arrangement.
    """

    is_picked: jax.Array
    for_value: jax.Array
    for_length: jax.Array
    for_sign: jax.Array
    for_move: jax.Array


class CodeKind(Protocol):
    """The free elements of all the variables of one field of `Point`."""

    def changed(self, codes: jax.Array, change: MutationDraws) -> jax.Array:
        """`(count, N)` codes with another value for each picked element, from `(..., N)` ones."""


def uniforms_of_a_change(point: Point) -> int:
    """How many uniform draws `with_one_change` takes for each row of such points."""
    return 3 if point.arrangements is None else 4 + UNIFORMS_OF_A_MOVE


def with_one_change(
    kinds: Sequence[CodeKind | None], points: Point, uniforms: jax.Array, reach: jax.Array | int = 1
) -> Point:
    """`(count, ...)` points with one variable changed. All elements have equal chances.

    Args:
        kinds: One for each field of `Point`. A field with `None` stays as it is.
        points: One point for all the rows, or `(count, ...)` points.
        uniforms: `(count, uniforms_of_a_change)` draws.
        reach: `(count, 1)`, from 0 to 1. At 0, reals and integers take only their shortest steps.
    """
    for_element, for_value, for_sign = jnp.unstack(uniforms[:, :3, None], axis=1)
    sizes = [codes.shape[-2] if kind else 0 for kind, codes in zip(kinds, points, strict=True)]
    is_picked = np.arange(sum(sizes), dtype=np.int32)[:, None] == to_index(for_element, sum(sizes))
    by_kind = zip(kinds, points, jnp.split(is_picked, np.cumsum(sizes)[:-1], axis=1), strict=True)
    draws = for_value, reach * for_value, for_sign, uniforms[:, 3:]
    return Point(
        *(kind.changed(x, MutationDraws(own, *draws)) if kind else x for kind, x, own in by_kind)
    )
