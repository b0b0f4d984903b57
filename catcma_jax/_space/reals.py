"""Real values to and from search coordinates.

A coordinate is the value, or its logarithm, in units of the starting spread. It is not shifted,
so that a value near zero keeps its precision. Bounds are kept by a transformation (as in pycma):
the line is mirrored at each bound, and rounded into a parabola just there. An optimum on a bound
then becomes a smooth minimum, and no penalty has to match the scale of the objective.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.record import Record, static
from catcma_jax._space.ranges import Float

_LN_10 = math.log(10)


class Reals(Record):
    """The free elements of some `Float`s, side by side. Every array is `(N_co,)`.

    Attributes:
        mean: The starting coordinates.
        widest: The greatest useful spread of each coordinate.
        unit: The starting spread, in values or decades.
        log: Which are searched as logarithms, or `None` if none is.
        low: The least value, and `high` the greatest.
        lower: The coordinate of the lower bound, and `upper` that of the upper.
        bend: How far beyond a bound its mirror stands.
        centre: The coordinate midway between two bounds.
        period: After how much the mirrored line repeats, and `frequency` its inverse; or 0.
        is_bounded: Whether any has a bound.
    """

    mean: Any
    widest: Any
    unit: Any
    log: Any
    low: Any
    high: Any
    lower: Any
    upper: Any
    bend: Any
    centre: Any
    period: Any
    frequency: Any
    is_bounded: bool = static()

    @classmethod
    @np.errstate(under="ignore")  # of a bound beside zero
    def of(cls, variables: Sequence[Float], dtype: np.dtype) -> Self:
        """For a search of these variables in `dtype`."""

        def join(parts: list[np.ndarray]) -> np.ndarray:
            free = [v._flat(part)[v._free] for v, part in zip(variables, parts, strict=True)]
            return np.concatenate(free)[:, None]

        def cast(array: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return array.astype(dtype)

        starts = [variable._start() for variable in variables]
        mean, unit = (np.concatenate(parts)[:, None] for parts in zip(*starts, strict=True))
        lower = join([v._warp(v.low) for v in variables]) / unit
        upper = join([v._warp(v.high) for v in variables]) / unit
        bend = np.minimum(0.2, (upper - lower) / 20)
        boxed = np.isfinite(cast(4 * (upper - lower)))
        log = join([np.array(v.log) for v in variables])
        return cls(
            mean=cast(mean / unit),
            widest=cast(np.maximum(1, (upper - lower) / 3)),
            unit=cast(unit),
            log=log if log.any() else None,
            low=_inward(join([v.low for v in variables]), dtype, +1),
            high=_inward(join([v.high for v in variables]), dtype, -1),
            lower=cast(lower),
            upper=cast(upper),
            bend=cast(bend),
            centre=cast(np.where(boxed, lower, 0) / 2 + np.where(boxed, upper, 0) / 2),
            period=cast(np.where(boxed, 2 * (upper - lower + 2 * bend), 0)),
            frequency=cast(np.where(boxed, 0.5 / (upper - lower + 2 * bend), 0)),
            is_bounded=bool(np.isfinite(cast(lower)).any() or np.isfinite(cast(upper)).any()),
        )

    def values(self, x: jax.Array) -> jax.Array:
        """The values at `(..., N_co)` coordinates."""
        return self.unscaled(self.fold(x))

    def unscaled(self, x: jax.Array) -> jax.Array:
        """The values at folded `(..., N_co)` coordinates."""
        values = x * self.unit
        if self.log is not None:
            values = jnp.where(self.log, jnp.exp(_LN_10 * values), values)
        values = jnp.clip(values, self.low, self.high)
        if not self.is_bounded:
            return values
        return jnp.where(x <= self.lower, self.low, jnp.where(x >= self.upper, self.high, values))

    def legal(self, values: jax.Array) -> jax.Array:
        """The nearest `(..., N_co)` values within the bounds."""
        return jnp.clip(values, self.low, self.high)

    def coordinates(self, values: jax.Array, near: jax.Array | np.ndarray) -> jax.Array:
        """Of the coordinates that give `(..., N_co)` values, those closest to `near`."""
        return self.unfold(self.scaled(values), near)

    def scaled(self, values: jax.Array) -> jax.Array:
        """Legal `(..., N_co)` values as folded coordinates."""
        warped = values if self.log is None else jnp.where(self.log, jnp.log10(values), values)
        return warped / self.unit

    def reflect(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The equivalent coordinates between the mirrors, and which of them were mirrored."""
        bottom, top = self.lower - self.bend, self.upper + self.bend
        x = self._wrapped(x, self.centre)
        inside = jnp.where(x < bottom, 2 * bottom - x, jnp.where(x > top, 2 * top - x, x))
        return inside, (x < bottom) | (x > top)

    def fold(self, x: jax.Array) -> jax.Array:
        """Map any coordinates to between the bounds; most of that interval maps to itself."""
        if not self.is_bounded:
            return x
        bottom, top = self.lower - self.bend, self.upper + self.bend
        x, _ = self.reflect(x)
        rise, fall = x - bottom, top - x
        x = jnp.where(rise < 2 * self.bend, self.lower + rise**2 / (4 * self.bend), x)
        return jnp.where(fall < 2 * self.bend, self.upper - fall**2 / (4 * self.bend), x)

    def unfold(self, x: jax.Array, near: jax.Array | np.ndarray) -> jax.Array:
        """The inverse of `fold` that is closest to `near`."""
        if not self.is_bounded:
            return x
        bottom, top = self.lower - self.bend, self.upper + self.bend
        rise, fall = jnp.maximum(x - self.lower, 0), jnp.maximum(self.upper - x, 0)
        x = jnp.where(rise < self.bend, bottom + jnp.sqrt(4 * self.bend * rise), x)
        x = jnp.where(fall < self.bend, top - jnp.sqrt(4 * self.bend * fall), x)
        mirror = jnp.where(jnp.isfinite(bottom), bottom, top)
        x, mirrored = self._wrapped(x, near), self._wrapped(2 * mirror - x, near)
        return jnp.where(jnp.abs(mirrored - near) < jnp.abs(x - near), mirrored, x)

    def _wrapped(self, x: jax.Array, near: jax.Array | np.ndarray) -> jax.Array:
        return x - self.period * jnp.round((x - near) * self.frequency)


def _inward(bound: np.ndarray, dtype: np.dtype, direction: int) -> np.ndarray:
    """A finite bound in `dtype`, rounded in `direction` so that it does not widen the range."""
    info = np.finfo(dtype)
    bound = np.clip(bound, float(info.min), float(info.max))
    rounded = bound.astype(dtype)
    inner = np.nextafter(rounded, dtype.type(direction * math.inf))
    return np.where(direction * (rounded - bound) < 0, inner, rounded)
