"""The Gaussian's coordinates: the reals, followed by the integers and ordinals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._space.levels import Levels
from catcma_jax._space.reals import Reals
from catcma_jax._space.tree import Point, Tree


class Coordinates:
    """Maps between `(..., n)` coordinates and the codes of a `Point`, with runs in the lanes."""

    def __init__(self, tree: Tree) -> None:
        self.first_level = tree.sizes["reals"]
        self.size = self.first_level + tree.sizes["levels"]
        self.reals = Reals(tree.free("reals"), tree.dtype) if tree.sizes["reals"] else None
        self.levels = Levels(tree.free("levels"), tree.dtype) if tree.sizes["levels"] else None
        parts = [part for part in (self.reals, self.levels) if part]
        self.widest = np.concatenate([np.empty((0, 1), tree.dtype), *(p.widest for p in parts)])

    def decode(self, x: jax.Array, categories: jax.Array | None) -> Point:
        """The point at coordinates `x`, with these categories."""
        return Point(
            reals=self.reals and self.reals.values(x[..., : self.first_level, :]),
            levels=self.levels and self.levels.positions(x[..., self.first_level :, :]),
            categories=categories,
        )

    def encode(self, point: Point, near: jax.Array) -> jax.Array:
        """Of the coordinates that give a point, those closest to `near`, `(n,)`."""
        parts = []
        if self.reals:
            parts.append(self.reals.coordinates(point.reals, near[: self.first_level]))
        if self.levels:
            cell = self.levels.cell(point.levels)
            own = near[self.first_level :]
            parts.append(jnp.where((cell.lower <= own) & (own <= cell.upper), own, cell.centre))
        return jnp.concatenate(parts, axis=-2)

    def start(self, given: Any, lanes: int) -> jax.Array:
        """The starting mean, `(n,)`. `given` holds values drawn for it, and NaN elsewhere."""
        parts = []
        if self.reals:
            mean = jnp.asarray(self.reals.mean)
            if given.reals is not None:
                drawn = self.reals.scaled(self.reals.legal(given.reals))
                mean = jnp.where(jnp.isnan(given.reals), mean, drawn)
            parts.append(self.reals.unfold(mean, mean))
        if self.levels:
            mean = jnp.asarray(self.levels.mean)
            if given.levels is not None:
                drawn = self.levels.coordinates_of_values(given.levels)
                mean = jnp.where(jnp.isnan(given.levels), mean, drawn)
            parts.append(mean)
        return jnp.concatenate([jnp.broadcast_to(part, (len(part), lanes)) for part in parts])
