"""The Gaussian's coordinates: the reals, followed by the integers and ordinals.

The Gaussian is unbounded, and `Reals.fold` maps its coordinates to between the bounds. Those
results are called folded coordinates.
"""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels.lanes import to_lanes
from catcma_jax._kernels.record import Array, Record, static
from catcma_jax._space.kinds.levels import Levels
from catcma_jax._space.kinds.reals import Reals
from catcma_jax._space.point import Point
from catcma_jax._space.ranges import Float
from catcma_jax._space.space import Space


class Coordinates(Record):
    """Maps between `(..., n)` coordinates and the codes of a `Point`, with runs in the lanes.

    Bounds and scales are leaves, so spaces that differ only in those share compiled code.

    Attributes:
        reals: The map for the reals, if there are any.
        levels: The map for the integers and ordinals, if there are any.
        widest: The greatest useful standard deviation of each coordinate, `(n,)`, or `None` if all
            are unbounded.
        real_count: N_co, the number of reals, and so the index of the first integer.
        size: n = N_co + N_in.
    """

    reals: Reals | None
    levels: Levels | None
    widest: Array | None
    real_count: int = static()
    size: int = static()

    @classmethod
    def of(cls, space: Space, traced_floats: Sequence[tuple[slice, Float]] = ()) -> Self:
        """The coordinates of a space, with any `Declaration.traced_floats` for their stand-ins."""
        sizes, dtype = space.sizes, space.dtype
        reals = (
            Reals.of(space.free("reals"), dtype, space.guesses_units) if sizes["reals"] else None
        )
        levels = Levels.of(space.free("levels"), dtype) if sizes["levels"] else None
        for span, variable in traced_floats:
            reals = reals and reals.with_traced(span, variable)
        limits = [part.widest for part in (reals, levels) if part]
        widest: Array | None = None
        if traced_floats:
            widest = jnp.concatenate(limits)
        elif any(np.isfinite(x).any() for x in limits):
            widest = np.concatenate(limits)
        return cls(reals, levels, widest, sizes["reals"], sizes["reals"] + sizes["levels"])

    def without_lanes(self) -> Self:
        """The same numbers as `(n,)` arrays. `decode` and `centres` then work on a single run."""
        return jax.tree.map(lambda x: x[..., 0], self)

    def decode(self, x: jax.Array, categories: jax.Array | None) -> Point:
        """The point at `(..., n)` coordinates `x`. The categories are passed through.

        It has no arrangements.
        """
        reals = lax.slice_in_dim(x, 0, self.real_count, axis=self._axis)
        levels = lax.slice_in_dim(x, self.real_count, None, axis=self._axis)
        return Point(
            reals=self.reals and self.reals.values(reals),
            levels=self.levels and self.levels.positions(levels),
            categories=categories,
        )

    def middle(self) -> Point:
        """The point at the space's own starting mean, without categories."""
        reals, levels = self.reals, self.levels
        return Point(
            reals=reals and reals.values(reals.mean),  # type: ignore[arg-type]
            levels=levels and levels.positions(levels.mean),  # type: ignore[arg-type]
            categories=None,
        )

    def centres(self, point: Point) -> jax.Array:
        """A point's folded `(..., n)` coordinates, with each integer at the centre of its cell."""
        parts = [self.reals.scaled(point.reals)] if self.reals else []
        parts += [self.levels.coordinates(point.levels)] if self.levels else []
        return jnp.concatenate(parts, self._axis)

    @property
    def has_periodic(self) -> bool:
        """Whether any real is periodic."""
        return self.reals is not None and self.reals.turn is not None

    def nearest_turn(self, x: jax.Array, near: jax.Array) -> jax.Array:
        """`Reals.nearest_turn`, for `(..., n)` folded coordinates."""
        if self.reals is None or not self.has_periodic:
            return x
        reals, levels = jnp.split(x, [self.real_count], self._axis)
        near = lax.slice_in_dim(near, 0, self.real_count, axis=self._axis)
        return jnp.concatenate([self.reals.nearest_turn(reals, near), levels], self._axis)

    def unfolded(self, x: jax.Array) -> jax.Array:
        """The Gaussian's coordinates that fold to these `(n,)` folded ones."""
        if not self.reals:
            return x
        reals = x[: self.real_count]
        return jnp.concatenate([self.reals.unfold(reals, reals), x[self.real_count :]])

    def stepped(self, x: jax.Array, steps: jax.Array) -> Point:
        """The point, without categories, at folded coordinates `x` plus `steps`, both `(count, n)`.

        Reals are clipped to their bounds. An integer whose step is not zero moves by at least one
        level, and turns back if it is at the end of its range.
        """
        first, reals, grid = self.real_count, self.reals, self.levels
        levels = grid and grid.stepped(x[:, first:], steps[:, first:], turns_back=True)
        moved = reals and reals.unscaled(jnp.clip((x + steps)[:, :first], reals.lower, reals.upper))
        return Point(moved, levels, None)

    def encode(self, point: Point, near: jax.Array) -> jax.Array:
        """The `(..., n)` coordinates that decode to a point, chosen close to those in `near`.

        A real takes the nearest of its mirror images. An integer takes `near` itself if that rounds
        to it, and otherwise the centre of its cell.
        """
        parts = []
        if self.reals:
            parts.append(self.reals.coordinates(point.reals, near[..., : self.real_count, :]))
        if self.levels:
            cell = self.levels.cell(point.levels)
            own = near[..., self.real_count :, :]
            parts.append(jnp.where((cell.lower <= own) & (own <= cell.upper), own, cell.centre))
        return jnp.concatenate(parts, axis=-2)

    def start(self, given: Point | None, lanes: int) -> jax.Array:
        """The starting mean, `(n,)`, in `lanes` lanes.

        `given` has the values (not codes) that `init` functions drew, as from `Space.inits`. Where
        it is NaN or `None`, the space's own starting mean applies.
        """
        parts = []
        if self.reals:
            mean = jnp.asarray(self.reals.mean)
            if given and given.reals is not None:
                drawn = self.reals.scaled(self.reals.within_bounds(given.reals))
                mean = jnp.where(jnp.isnan(given.reals), mean, drawn)
            parts.append(mean)
        if self.levels:
            mean = jnp.asarray(self.levels.mean)
            if given and given.levels is not None:
                drawn = self.levels.coordinates_of_values(given.levels)
                mean = jnp.where(jnp.isnan(given.levels), mean, drawn)
            parts.append(mean)
        return self.unfolded(jnp.concatenate(to_lanes(parts, lanes)))

    @property
    def _axis(self) -> int:
        """The axis of the coordinates: -2 with lanes, and -1 after `without_lanes`."""
        part = self.reals or self.levels
        return -part.mean.ndim if part else -1
