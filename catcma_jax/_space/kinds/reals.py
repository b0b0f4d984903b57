"""Real values to and from search coordinates.

A coordinate is the value, or its logarithm, in units of the starting spread. It is not shifted,
so that a value near zero keeps its precision. Bounds are kept by a transformation (as in pycma):
the line is mirrored at each bound, and rounded into a parabola just there. An optimum on a bound
then becomes a smooth minimum, and no penalty has to match the scale of the objective.

A periodic variable has no bounds in its coordinate. Its value wraps round in place of that.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.record import Array, Record, static
from catcma_jax._space.first_distribution import first_distribution
from catcma_jax._space.kinds.mutation import MutationDraws
from catcma_jax._space.ranges import Float
from catcma_jax._space.traced import TracedArguments

_LN_10 = math.log(10)
_SHORTEST_STEP = 1e-6


class Reals(Record):
    """The free elements of some `Float`s, side by side. Every array is `(N_co,)`.

    The Gaussian's coordinates become values in two steps: `fold` brings them between the bounds,
    and `unscaled` takes those folded coordinates to the user's units.

    Attributes:
        mean: The starting coordinates, folded.
        widest: The greatest useful standard deviation of each coordinate.
        unit: The starting standard deviation, in values or, where `log`, in decades.
        log: Which are searched as logarithms, or `None` if none is.
        low: The least value.
        high: The greatest value.
        lower: The folded coordinate of the lower bound.
        upper: The folded coordinate of the upper bound.
        mirror_gap: How far outside each bound the line is mirrored. The parabola spans this
            distance on both sides of the bound.
        centre: The coordinate midway between the bounds, or 0 without two bounds.
        period: The distance after which `fold` repeats, or 0 without two bounds.
        frequency: 1 / `period`, or 0 without two bounds.
        turn: The distance after which a periodic element's value repeats, and 0 for any other. It
            is `None` if none is periodic.
        seam: The coordinate of each periodic element's lower bound, or `None` likewise.
        is_bounded: Whether any element that is not periodic has a bound.
    """

    mean: Array
    widest: Array
    unit: Array
    log: Array | None
    low: Array
    high: Array
    lower: Array
    upper: Array
    mirror_gap: Array
    centre: Array
    period: Array
    frequency: Array
    turn: Array | None
    seam: Array | None
    is_bounded: bool = static()

    @classmethod
    @np.errstate(under="ignore")  # of a bound beside zero
    def of(cls, variables: Sequence[Float], dtype: np.dtype, guesses_units: bool) -> Self:
        """The map for the free elements of these variables, as NumPy arrays with one lane.

        `guesses_units` is that of their `Space`.
        """

        def join(parts: list[np.ndarray]) -> np.ndarray:
            """The free elements of one array for each variable, as `(N_co, 1)`."""
            free = [v._flat(part)[v._free] for v, part in zip(variables, parts, strict=True)]
            return np.concatenate(free)[:, None]

        starts = [variable._start(guesses_units) for variable in variables]
        mean, unit = (np.concatenate(parts)[:, None] for parts in zip(*starts, strict=True))
        low = join([v._to_search_scale(v.low) for v in variables])
        high = join([v._to_search_scale(v.high) for v in variables])
        is_periodic = join([np.array(v.periodic) for v in variables])
        with np.errstate(over="ignore", invalid="ignore"):
            arrays = _in_coordinates(np, mean, unit, low, high, is_periodic, dtype)
        if not is_periodic.any():
            arrays |= {"turn": None, "seam": None}
        top = join([np.nextafter(v.high, -np.inf) if v.periodic else v.high for v in variables])
        log = join([np.array(v.log) for v in variables])
        return cls(
            **arrays,
            log=log if log.any() else None,
            low=_rounded_inward(join([v.low for v in variables]), dtype, +1),
            high=_rounded_inward(top, dtype, -1),
            is_bounded=bool(np.isfinite([arrays["lower"], arrays["upper"]]).any()),
        )

    def with_traced(self, span: slice, variable: Float) -> Self:
        """The map with a `Float` of traced arguments in the place of its stand-in, at `span`."""
        traced = variable._traced
        assert traced is not None
        dtype = self.unit.dtype

        def flat(name: str) -> Any:
            """The free elements of an argument, or `None` if it is not an array."""
            x = traced.or_else(name, getattr(variable, name))
            if x is None:
                return None
            x = jnp.broadcast_to(jnp.asarray(x, dtype), variable.shape).ravel()
            return x[np.flatnonzero(variable._free)]

        low, high, init, sigma = map(flat, TracedArguments._fields)
        is_valid = (low <= high) & (low > 0 if variable.log else True)
        is_valid &= True if sigma is None else (sigma > 0) & (sigma < jnp.inf)
        init = None if init is None else jnp.clip(init, low, high)
        mean, unit = first_distribution(jnp, low, high, init, sigma, variable.log, True)
        first, last = (jnp.log10(x) if variable.log else x for x in (low, high))
        # A range of no width gets one to search in, from which every value is clipped back.
        is_open = is_valid & (first < last) & jnp.isfinite(mean)
        unit = jnp.where(is_open, unit, 1)
        mean, first, last = (
            jnp.where(is_open, x, y) for x, y in ((mean, 0), (first, -1), (last, 1))
        )
        arrays = _in_coordinates(jnp, mean, unit, first, last, variable.periodic, dtype)
        top = jnp.maximum(low, jnp.nextafter(high, -jnp.inf)) if variable.periodic else high
        bounds = {"low": jnp.nan_to_num(low), "high": jnp.nan_to_num(top)}
        for name in bounds.keys() - set(traced.names):  # those are rounded inwards
            bounds[name] = getattr(self, name)[span, 0]
        arrays |= {name: jnp.where(is_valid, x, jnp.nan) for name, x in bounds.items()}
        placed = {
            name: jnp.asarray(old).at[span, 0].set(x)
            for name, x in arrays.items()
            if (old := getattr(self, name)) is not None
        }
        has_bound = not variable.periodic and bool(bounds.keys() & set(traced.names))
        return self.replace(**placed, is_bounded=self.is_bounded or has_bound)

    def values(self, x: jax.Array) -> jax.Array:
        """The values at `(..., N_co)` coordinates."""
        return self.unscaled(self.fold(x))

    def unscaled(self, x: jax.Array) -> jax.Array:
        """The values at folded `(..., N_co)` coordinates."""
        if self.turn is not None and self.seam is not None:
            x -= self.turn * jnp.floor((x - self.seam) / jnp.where(self.turn > 0, self.turn, 1))
        values = x * self.unit
        if self.log is not None:
            values = jnp.where(self.log, jnp.exp(_LN_10 * values), values)
        values = jnp.clip(values, self.low, self.high)
        if not self.is_bounded:
            return values
        return jnp.where(x <= self.lower, self.low, jnp.where(x >= self.upper, self.high, values))

    def changed(self, codes: jax.Array, change: MutationDraws) -> jax.Array:
        """As `CodeKind.changed`. A step is log-uniform, from 1e-6 to 1 first spread."""
        length = _SHORTEST_STEP ** (1 - change.for_length)
        x = self.scaled(codes) + jnp.where(change.for_sign < 0.5, length, -length)
        return jnp.where(change.is_picked, self.unscaled(x), codes)

    def within_bounds(self, values: jax.Array) -> jax.Array:
        """The nearest `(..., N_co)` values within the bounds. Periodic ones wrap round."""
        if self.turn is not None:
            wraps = (self.turn > 0) & ((values < self.low) | (values > self.high))
            values = jnp.where(wraps, jnp.nan_to_num(self.unscaled(self.scaled(values))), values)
        return jnp.clip(values, self.low, self.high)

    def coordinates(self, values: jax.Array, near: Array) -> jax.Array:
        """Of the coordinates that give `(..., N_co)` values, those closest to `near`."""
        return self.unfold(self.scaled(values), near)

    def scaled(self, values: jax.Array) -> jax.Array:
        """The folded coordinates of legal `(..., N_co)` values: the inverse of `unscaled`."""
        warped = values if self.log is None else jnp.where(self.log, jnp.log10(values), values)
        return warped / self.unit

    def nearest_turn(self, x: jax.Array, near: Array) -> jax.Array:
        """`(..., N_co)` coordinates, with periodic ones moved by whole turns to lie near `near`.

        Two points on either side of a seam then differ by as little as they should.
        """
        if self.turn is None:
            return x
        turns = jnp.round((x - near) / jnp.where(self.turn > 0, self.turn, 1))
        return jnp.where(self.turn > 0, x - self.turn * turns, x)

    def slopes(self, values: jax.Array) -> jax.Array:
        """The derivative of each of `(..., N_co)` values with respect to its folded coordinate."""
        if self.log is None:
            return jnp.asarray(self.unit)
        return jnp.where(self.log, _LN_10 * values, 1) * self.unit

    def reflect(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Reflect `(..., N_co)` coordinates to between the mirrors, which keeps their values.

        Returns the new coordinates, and which of them were reflected an odd number of times.
        """
        bottom, top = self.lower - self.mirror_gap, self.upper + self.mirror_gap
        x = self._wrapped(x, self.centre)
        inside = jnp.where(x < bottom, 2 * bottom - x, jnp.where(x > top, 2 * top - x, x))
        return inside, (x < bottom) | (x > top)

    def fold(self, x: jax.Array) -> jax.Array:
        """Map any coordinates to between the bounds; most of that interval maps to itself."""
        if not self.is_bounded:
            return x
        bottom, top = self.lower - self.mirror_gap, self.upper + self.mirror_gap
        x, _ = self.reflect(x)
        rise, fall = x - bottom, top - x
        x = jnp.where(rise < 2 * self.mirror_gap, self.lower + rise**2 / (4 * self.mirror_gap), x)
        return jnp.where(
            fall < 2 * self.mirror_gap, self.upper - fall**2 / (4 * self.mirror_gap), x
        )

    def unfold(self, x: jax.Array, near: Array) -> jax.Array:
        """The inverse of `fold` that is closest to `near`."""
        x = self.nearest_turn(x, near)
        if not self.is_bounded:
            return x
        bottom, top = self.lower - self.mirror_gap, self.upper + self.mirror_gap
        rise, fall = jnp.maximum(x - self.lower, 0), jnp.maximum(self.upper - x, 0)
        x = jnp.where(rise < self.mirror_gap, bottom + jnp.sqrt(4 * self.mirror_gap * rise), x)
        x = jnp.where(fall < self.mirror_gap, top - jnp.sqrt(4 * self.mirror_gap * fall), x)
        mirror = jnp.where(jnp.isfinite(bottom), bottom, top)
        x, mirrored = self._wrapped(x, near), self._wrapped(2 * mirror - x, near)
        return jnp.where(jnp.abs(mirrored - near) < jnp.abs(x - near), mirrored, x)

    def _wrapped(self, x: jax.Array, near: Array) -> jax.Array:
        """`x`, shifted by whole periods to lie as close to `near` as it can."""
        return x - self.period * jnp.round((x - near) * self.frequency)


def _in_coordinates(
    xp: ModuleType,
    mean: Array,
    unit: Array,
    low: Array,
    high: Array,
    is_periodic: Array | bool,
    dtype: np.dtype,
) -> dict[str, Any]:
    """The fields of `Reals` that are in coordinates, by name and in `dtype`.

    The arrays are values, or their logarithms. `xp` is `numpy` or `jax.numpy`.
    """
    seam = low / unit
    width = high / unit - seam
    mirror_gap = xp.minimum(0.2, width / 20)
    lower = xp.where(is_periodic, -np.inf, seam)
    upper = xp.where(is_periodic, np.inf, high / unit)
    boxed = xp.isfinite((4 * (upper - lower)).astype(dtype))
    between_mirrors = upper - lower + 2 * mirror_gap
    arrays = {
        "mean": mean / unit,
        "widest": xp.maximum(1, width / 3),
        "unit": unit,
        "lower": lower,
        "upper": upper,
        "mirror_gap": mirror_gap,
        "centre": xp.where(boxed, lower, 0) / 2 + xp.where(boxed, upper, 0) / 2,
        "period": xp.where(boxed, 2 * between_mirrors, 0),
        "frequency": xp.where(boxed, 0.5 / between_mirrors, 0),
        "turn": xp.where(is_periodic, width, 0),
        "seam": xp.where(is_periodic, seam, 0),
    }
    return {name: x.astype(dtype) for name, x in arrays.items()}


def _rounded_inward(bound: np.ndarray, dtype: np.dtype, direction: int) -> np.ndarray:
    """A finite bound in `dtype`, rounded in `direction` so that it does not widen the range."""
    info = np.finfo(dtype)
    bound = np.clip(bound, float(info.min), float(info.max))
    rounded = bound.astype(dtype)
    inner = np.nextafter(rounded, dtype.type(direction * math.inf))
    return np.where(direction * (rounded - bound) < 0, inner, rounded)
