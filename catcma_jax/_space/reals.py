"""Real values to and from search coordinates.

A coordinate is the value, or its logarithm, in units of the starting spread. It is not shifted,
so that a value near zero keeps its precision. Bounds are kept by a transformation (as in pycma):
the line is mirrored at each bound, and rounded into a parabola just there. An optimum on a bound
then becomes a smooth minimum, and no penalty has to match the scale of the objective.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._space.ranges import Float

_LN_10 = math.log(10)


class Reals:
    """The free elements of some `Float`s, side by side.

    Attributes:
        mean: The starting coordinates, `(N_co,)`.
        is_bounded: Whether any has a bound.
        widest: The greatest useful spread of each coordinate, `(N_co,)`.
    """

    def __init__(self, variables: Sequence[Float], dtype: np.dtype) -> None:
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
        self._log = join([np.array(v.log) for v in variables])
        self._low = _inward(join([v.low for v in variables]), dtype, +1)
        self._high = _inward(join([v.high for v in variables]), dtype, -1)
        self.is_bounded = np.isfinite(cast(lower)).any() or np.isfinite(cast(upper)).any()
        self._unit, self._bend = cast(unit), cast(bend)
        self._lower, self._upper = cast(lower), cast(upper)
        self._centre = cast(np.where(boxed, lower, 0) / 2 + np.where(boxed, upper, 0) / 2)
        self._period = cast(np.where(boxed, 2 * (upper - lower + 2 * bend), 0))
        self._frequency = cast(np.where(boxed, 0.5 / (upper - lower + 2 * bend), 0))
        self.mean = cast(mean / unit)
        self.widest = cast(np.maximum(1, (upper - lower) / 3))

    def values(self, x: jax.Array) -> jax.Array:
        """The values at `(..., N_co)` coordinates."""
        x = self.fold(x)
        values = x * self._unit
        if self._log.any():
            values = jnp.where(self._log, jnp.exp(_LN_10 * values), values)
        values = jnp.clip(values, self._low, self._high)
        if not self.is_bounded:
            return values
        return jnp.where(
            x <= self._lower, self._low, jnp.where(x >= self._upper, self._high, values)
        )

    def legal(self, values: jax.Array) -> jax.Array:
        """The nearest `(..., N_co)` values within the bounds."""
        return jnp.clip(values, self._low, self._high)

    def coordinates(self, values: jax.Array, near: jax.Array | np.ndarray) -> jax.Array:
        """Of the coordinates that give `(..., N_co)` values, those closest to `near`."""
        return self.unfold(self.scaled(values), near)

    def scaled(self, values: jax.Array) -> jax.Array:
        """Legal `(..., N_co)` values as folded coordinates."""
        warped = jnp.where(self._log, jnp.log10(values), values) if self._log.any() else values
        return warped / self._unit

    def reflect(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The equivalent coordinates between the mirrors, and which of them were mirrored."""
        bottom, top = self._lower - self._bend, self._upper + self._bend
        x = self._wrapped(x, self._centre)
        inside = jnp.where(x < bottom, 2 * bottom - x, jnp.where(x > top, 2 * top - x, x))
        return inside, (x < bottom) | (x > top)

    def fold(self, x: jax.Array) -> jax.Array:
        """Map any coordinates to between the bounds; most of that interval maps to itself."""
        if not self.is_bounded:
            return x
        bottom, top = self._lower - self._bend, self._upper + self._bend
        x, _ = self.reflect(x)
        rise, fall = x - bottom, top - x
        x = jnp.where(rise < 2 * self._bend, self._lower + rise**2 / (4 * self._bend), x)
        return jnp.where(fall < 2 * self._bend, self._upper - fall**2 / (4 * self._bend), x)

    def unfold(self, x: jax.Array, near: jax.Array | np.ndarray) -> jax.Array:
        """The inverse of `fold` that is closest to `near`."""
        if not self.is_bounded:
            return x
        bottom, top = self._lower - self._bend, self._upper + self._bend
        rise, fall = jnp.maximum(x - self._lower, 0), jnp.maximum(self._upper - x, 0)
        x = jnp.where(rise < self._bend, bottom + jnp.sqrt(4 * self._bend * rise), x)
        x = jnp.where(fall < self._bend, top - jnp.sqrt(4 * self._bend * fall), x)
        mirror = np.where(np.isfinite(bottom), bottom, top)
        x, mirrored = self._wrapped(x, near), self._wrapped(2 * mirror - x, near)
        return jnp.where(jnp.abs(mirrored - near) < jnp.abs(x - near), mirrored, x)

    def _wrapped(self, x: jax.Array, near: jax.Array | np.ndarray) -> jax.Array:
        return x - self._period * jnp.round((x - near) * self._frequency)


def _inward(bound: np.ndarray, dtype: np.dtype, direction: int) -> np.ndarray:
    """A finite bound in `dtype`, rounded in `direction` so that it does not widen the range."""
    info = np.finfo(dtype)
    bound = np.clip(bound, float(info.min), float(info.max))
    rounded = bound.astype(dtype)
    inner = np.nextafter(rounded, dtype.type(direction * math.inf))
    return np.where(direction * (rounded - bound) < 0, inner, rounded)
