"""The positions of integers and ordinals, to and from search coordinates.

A coordinate is the position, or the logarithm of the value, in units of the starting spread.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._distributions.integer import Cell
from catcma_jax._kernels.record import Array, Record
from catcma_jax._space.first_distribution import SHARE_OF_WIDTH
from catcma_jax._space.kinds.mutation import MutationDraws
from catcma_jax._space.listed import Ordinal
from catcma_jax._space.ranges import Int
from catcma_jax._space.variable import integer_type

ArrayT = TypeVar("ArrayT", jax.Array, np.ndarray)


class Levels(Record):
    """The free elements of some `Int`s and `Ordinal`s, side by side. Every array is `(N_in,)`.

    A level, or position, counts an element's values from 0. An `Ordinal` is treated as an `Int`
    that indexes its sorted values.

    Attributes:
        mean: The starting coordinates.
        widest: The greatest useful standard deviation of each coordinate.
        unit: The starting standard deviation, in positions or in the value's natural logarithm.
        log: Which are searched as logarithms, or `None` if none is.
        low: The least value.
        step: The gap between values.
        last: The greatest position.
        top: The greatest value divided by `step` where `log`, and else 1. Logarithms are relative
            to it, so that precision is highest where neighbouring values are closest.
    """

    mean: Array
    widest: Array
    unit: Array
    log: Array | None
    low: Array
    step: Array
    last: Array
    top: Array

    @classmethod
    def of(cls, variables: Sequence[Int | Ordinal], dtype: np.dtype) -> Self:
        """The map for the free elements of these variables, as NumPy arrays with one lane."""
        ranges = [
            v if isinstance(v, Int) else Int(0, len(v._options.values) - 1, shape=v.shape)
            for v in variables
        ]

        def join(attribute: str) -> np.ndarray:
            """An attribute's `(N_in, 1)` values, with NaN where it is `None` or a function."""
            given = [getattr(v, attribute) for v in ranges]
            given = [np.nan if x is None or callable(x) else x for x in given]
            free = [v._flat(x)[v._free] for v, x in zip(ranges, given, strict=True)]
            return np.concatenate(free)[:, None]

        low, step, init, sigma = join("low"), join("step"), join("init"), join("sigma")
        log, last = join("log"), join("_last").astype(dtype)
        # The first three fields are computed below, with a method that needs only the others.
        unset = np.zeros_like(last)
        grid = cls(
            mean=unset,
            widest=unset,
            unit=unset,
            log=log if log.any() else None,
            low=low.astype(dtype),
            step=step.astype(dtype),
            last=last,
            top=np.where(log, low / step + last, 1).astype(dtype),
        )
        start, stop = (
            grid._to_search_scale(np, np.full(low.shape, -0.5)),
            grid._to_search_scale(np, last + 0.5),
        )
        given = np.where(log, sigma * math.log(10), sigma / step)
        unit = np.where(np.isnan(sigma), SHARE_OF_WIDTH * (stop - start), given)
        mean = np.where(
            np.isnan(init), (start + stop) / 2, grid._to_search_scale(np, (init - low) / step)
        )
        return grid.replace(
            mean=(mean / unit).astype(dtype),
            widest=np.maximum(1, (stop - start) / unit / 2).astype(dtype),
            unit=unit.astype(dtype),
        )

    def positions(self, x: jax.Array) -> jax.Array:
        """The nearest positions to `(..., N_in)` coordinates."""
        x = x * self.unit
        if self.log is not None:
            x = jnp.where(self.log, self.last + self.top * jnp.expm1(x), x)
        return jnp.clip(jnp.round(x), 0, self.last).astype(integer_type(self.last.dtype))

    def coordinates(self, positions: jax.Array) -> jax.Array:
        """The coordinates of `(..., N_in)` positions, which need not be whole."""
        return self._to_search_scale(jnp, positions.astype(self.last.dtype)) / self.unit

    def coordinates_of_values(self, values: jax.Array) -> jax.Array:
        """The coordinates of the `(N_in,)` values of `Int`s."""
        return self.coordinates(jnp.clip((values - self.low) / self.step, 0, self.last))

    def stepped(self, x: jax.Array, steps: jax.Array, turns_back: bool) -> jax.Array:
        """The positions at `(..., N_in)` coordinates `x` plus `steps`.

        A step that is not zero moves by at least one. If that would leave the range, the position
        goes the other way if it `turns_back`, and otherwise stays.
        """
        start = self.positions(x)
        end = self.positions(x + steps)
        direction = jnp.sign(steps).astype(start.dtype)
        is_outward = (start + direction < 0) | (start + direction > self.last)
        direction = jnp.where(is_outward, -direction if turns_back else 0, direction)
        return jnp.where(end == start, start + direction, end)

    def changed(self, codes: jax.Array, change: MutationDraws) -> jax.Array:
        """As `CodeKind.changed`. Jumps reach half of the range, and short ones are likeliest."""
        jump = jnp.round(jnp.maximum(self.last / 2, 1) ** (change.for_length * change.for_length))
        last = self.last.astype(codes.dtype)
        goes_up = (codes == 0) | ((change.for_sign < 0.5) & (codes < last))
        others = codes + jnp.where(goes_up, jump, -jump).astype(codes.dtype)
        return jnp.where(change.is_picked, others.clip(0, last), codes)

    def cell(self, positions: jax.Array) -> Cell:
        """The coordinates that round to `(..., N_in)` positions."""
        at = positions.astype(self.last.dtype)
        return Cell(
            lower=jnp.where(at == 0, -jnp.inf, self.coordinates(at - 0.5)),
            centre=self.coordinates(at),
            upper=jnp.where(at == self.last, jnp.inf, self.coordinates(at + 0.5)),
        )

    def _to_search_scale(self, xp: ModuleType, positions: ArrayT) -> ArrayT:
        """log(value / greatest value) of positions where `log`, and elsewhere the positions.

        Dividing the result by `unit` gives coordinates. `xp` is `numpy` or `jax.numpy`.
        """
        if self.log is None:
            return positions
        # The cell of the least value ends at half of it, even where a step is longer than that.
        least = xp.where(self.log, self.low / self.step / self.top / 2, 1)
        fraction = (positions - self.last) / self.top
        near_top = xp.log1p(xp.maximum(fraction, -0.5))
        near_zero = xp.log(xp.maximum(2 * least + positions / self.top, least))
        return xp.where(self.log, xp.where(fraction > -0.5, near_top, near_zero), positions)
