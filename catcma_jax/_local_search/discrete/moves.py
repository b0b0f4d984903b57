"""The moves from a point. They have the indices of `neighbours.py`."""

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core.config import Config
from catcma_jax._space.point import Point


def codes_of(point: Point, axis: int) -> jax.Array:
    """A point's levels and categories, joined along the axis that indexes them."""
    return jnp.concatenate([x for x in (point.levels, point.categories) if x is not None], axis)


def with_codes(config: Config, point: Point, codes: jax.Array, axis: int) -> Point:
    """The inverse of `codes_of`, with the reals and arrangements of `point`."""
    levels, categories = jnp.split(codes, [config.integer_count], axis)
    return point._replace(
        levels=levels if levels.size else None,
        categories=categories.astype(jnp.int32) if categories.size else None,
    )


class Moves:
    """The layout of a space's moves.

    Attributes:
        variable: `(T,)`, the index of the code that each move changes.
        step: `(T,)`, −1 or 1 for the move of an integer, and 0 for that of a category.
    """

    def __init__(self, config: Config) -> None:
        self._config, table, integers = config, config.table, np.arange(config.integer_count)
        columns, rows = (table.column, table.row) if table.heights else (integers[:0],) * 2
        self._cells = len(rows)
        self._category = np.pad(rows, (0, 2 * len(integers))).astype(np.int32)
        self.variable = np.concatenate(
            [columns + len(integers), integers, integers], dtype=np.int32
        )
        self.step = np.repeat(np.array([0, -1, 1], np.int32), [len(rows), *[len(integers)] * 2])

    @property
    def may_be_illegal(self) -> bool:
        """Whether a region may keep a move from being evaluated by itself."""
        return self._config.region is not None

    def targets(self, codes: jax.Array) -> jax.Array:
        """`(T,)`, the code that each move gives its variable."""
        return jnp.where(self.step != 0, codes[self.variable] + self.step, self._category)

    def within_range(self, codes: jax.Array) -> jax.Array:
        """`(T,)`, which moves give their variable another of its values."""
        config, targets = self._config, self.targets(codes)
        grid = config.coordinates.without_lanes().levels
        last = jnp.concatenate(
            [*([grid.last] if grid else []), config.category_counts - 1], dtype=codes.dtype
        )
        return (targets >= 0) & (targets <= last[self.variable]) & (targets != codes[self.variable])

    def possible(self, codes: jax.Array) -> jax.Array:
        """`(T,)`, which moves are within range, and change an active variable."""
        return self.within_range(codes) & self._is_active(codes)[self.variable]

    def distances(self, codes: jax.Array, others: jax.Array) -> jax.Array:
        """`(...)`, how many variables differ in `(..., N)` other codes and are active in both."""
        differs = (others != codes) & self._is_active(codes) & self._is_active(others)
        return differs.sum(axis=-1, dtype=jnp.int32)

    def made(self, codes: jax.Array, others: jax.Array) -> jax.Array:
        """`(..., T)`, which moves give a variable the code that it has in `(..., N)` others."""
        others = jnp.where(self._is_active(others), others, codes)  # an inactive code means nothing
        return (others[..., self.variable] == self.targets(codes)) & self.possible(codes)

    def applied(self, codes: jax.Array, priorities: jax.Array) -> jax.Array:
        """`(count, N)` codes, after the moves whose `(count, T)` priorities are positive.

        Of several for one categorical variable, that with the highest priority is made.
        """
        cells, down, up = jnp.split(priorities, self._splits, axis=1)
        levels, categories = jnp.split(codes, [self._config.integer_count])
        parts = [levels + (up > 0) - (down > 0).astype(codes.dtype)]
        if self._cells:
            is_own = (self.targets(codes) == codes[self.variable])[: self._cells]
            scores = jnp.where(is_own, 0, jnp.where(cells > 0, cells, -1))
            parts.append(self._config.table.highest(scores.T).T.astype(categories.dtype))
        return jnp.concatenate(parts, axis=1)

    def of_same_variable(self, rows: jax.Array) -> jax.Array:
        """For each move, the sum of the `(T, k)` rows of all the moves of its variable."""
        cells, down, up = jnp.split(rows, self._splits)
        totals = [self._config.table.total(cells)] if self._cells else []
        return jnp.concatenate([*totals, down + up, down + up])

    @property
    def _splits(self) -> list[int]:
        return [self._cells, self._cells + self._config.integer_count]

    def _is_active(self, codes: jax.Array) -> jax.Array:
        if not (conditions := self._config.conditions):
            return jnp.ones(codes.shape, bool)
        point = with_codes(self._config, Point(None, None, None), codes, axis=-1)
        return codes_of(conditions.of(point, axis=-1), axis=-1)
