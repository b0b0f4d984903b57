"""The positions of integers and ordinals, to and from search coordinates.

A coordinate is the position, or the logarithm of the value, in units of the starting spread.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._distributions.integer import Cell
from catcma_jax._space.listed import Ordinal
from catcma_jax._space.ranges import SHARE_OF_WIDTH, Int
from catcma_jax._space.variable import integer_type


class Levels:
    """The free elements of some `Int`s and `Ordinal`s, side by side.

    Attributes:
        mean: The starting coordinates, `(N_in,)`.
        widest: The greatest useful spread of each coordinate, `(N_in,)`.
        last: The greatest position, `(N_in,)`.
    """

    def __init__(self, variables: Sequence[Int | Ordinal], dtype: np.dtype) -> None:
        ranges = [
            v if isinstance(v, Int) else Int(0, len(v._options.values) - 1, shape=v.shape)
            for v in variables
        ]

        def join(attribute: str) -> np.ndarray:
            given = [getattr(v, attribute) for v in ranges]
            given = [np.nan if x is None or callable(x) else x for x in given]
            free = [v._flat(x)[v._free] for v, x in zip(ranges, given, strict=True)]
            return np.concatenate(free)[:, None]

        low, step, init, sigma = join("low"), join("step"), join("init"), join("sigma")
        self._dtype, self._log, self.last = dtype, join("log"), join("_last").astype(dtype)
        # Logarithms count from the greatest value, where the steps are finest.
        self._top = np.where(self._log, low / step + self.last, 1).astype(dtype)
        self._low, self._step = low.astype(dtype), step.astype(dtype)
        start, stop = self._warp(np, np.full(low.shape, -0.5)), self._warp(np, self.last + 0.5)
        given = np.where(self._log, sigma * math.log(10), sigma / step)
        unit = np.where(np.isnan(sigma), SHARE_OF_WIDTH * (stop - start), given)
        self._unit = unit.astype(dtype)
        mean = np.where(np.isnan(init), (start + stop) / 2, self._warp(np, (init - low) / step))
        self.mean = (mean / unit).astype(dtype)
        self.widest = np.maximum(1, (stop - start) / unit / 2).astype(dtype)

    def positions(self, x: jax.Array) -> jax.Array:
        """The nearest positions to `(..., N_in)` coordinates."""
        x = x * self._unit
        if self._log.any():
            x = jnp.where(self._log, self.last + self._top * jnp.expm1(x), x)
        return jnp.clip(jnp.round(x), 0, self.last).astype(integer_type(self._dtype))

    def coordinates(self, positions: jax.Array) -> jax.Array:
        """The coordinates of `(..., N_in)` positions, which need not be whole."""
        return self._warp(jnp, positions.astype(self._dtype)) / self._unit

    def coordinates_of_values(self, values: jax.Array) -> jax.Array:
        """The coordinates of the `(N_in,)` values of `Int`s."""
        return self.coordinates(jnp.clip((values - self._low) / self._step, 0, self.last))

    def cell(self, positions: jax.Array) -> Cell:
        """The coordinates that round to `(..., N_in)` positions."""
        at = positions.astype(self._dtype)
        return Cell(
            lower=jnp.where(at == 0, -jnp.inf, self.coordinates(at - 0.5)),
            centre=self.coordinates(at),
            upper=jnp.where(at == self.last, jnp.inf, self.coordinates(at + 0.5)),
        )

    def _warp(self, xp: Any, positions: Any) -> Any:
        if not self._log.any():
            return positions
        # The cell of the least value ends at half of it, even where a step is longer than that.
        least = np.where(self._log, self._low / self._step / self._top / 2, 1)
        fraction = (positions - self.last) / self._top
        near_top = xp.log1p(xp.maximum(fraction, -0.5))
        near_zero = xp.log(xp.maximum(2 * least + positions / self._top, least))
        return xp.where(self._log, xp.where(fraction > -0.5, near_top, near_zero), positions)
