"""The neighbours of a point, which differ from it in one discrete variable, by index.

First comes an index for each cell of the table of categories. Then there is one for each integer a
step down, and one for each a step up. Some indices name no neighbour of a given point: its own
category, padding, a step past a bound, or a change of an inactive variable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._space.point import Point

_MOST_ORDERS = 128


def index_counts(config: Config) -> tuple[int, int]:
    """How many indices there are for categories, and how many in all."""
    cells = len(config.table.row) if config.table.heights else 0
    return cells, cells + 2 * config.integer_count


def next_neighbour(
    config: Config, point: Point, index: jax.Array, with_integers: jax.Array, seed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The `()` index of the neighbour of `point` that follows `index`, and how many places on.

    The indices are in a cyclic order that the `()` random word `seed` decides, so that the order in
    which choices are listed plays no part. Integers count only `with_integers`. Without any
    neighbour, the places are one more than all the indices.
    """
    table, conditions, grid = config.table, config.conditions, config.coordinates.levels
    active, is_neighbour = active_codes(config, point), []
    if table.heights:
        chosen = table.spread(jnp.where(active.categories, point.categories, -1))
        # A nested `OneOf` is tried even while it is inactive, so that every branch is reached.
        selects_branch = conditions.is_parent[:, None] if conditions else False
        differs = (table.rows_below >= 0) & (table.row[:, None] != chosen)
        matters = (chosen >= 0) | table.spread(active.categories | selects_branch)
        is_neighbour.append(differs & matters)
    if grid:
        can_step = point.levels > 0, point.levels < grid.last
        is_neighbour += [x & active.levels & with_integers for x in can_step]
    total = index_counts(config)[1]
    multipliers = jnp.asarray(_multipliers(total))
    offsets = (jnp.arange(total, dtype=jnp.int32)[:, None] - index) % total
    places = 1 + (offsets * multipliers[seed % np.uint32(len(multipliers))] - 1) % total
    places = jnp.where(jnp.concatenate(is_neighbour), places, total + 1)
    return lax.argmin(places, 0, jnp.int32), places.min(axis=0)


def _multipliers(total: int) -> np.ndarray:
    """Some numbers whose multiples go through all the residues modulo `total`, within int32."""
    most = min(total, np.iinfo(np.int32).max // total)
    numbers = np.unique(np.linspace(1, most, _MOST_ORDERS).astype(np.int32))
    return numbers[np.gcd(numbers, total) == 1]


def fixed_plus_one(config: Config, point: Point, index: jax.Array) -> Point:
    """That field of the state for a neighbour: its change, and the point's active categories."""
    table, (cells, total) = config.table, index_counts(config)
    is_it, levels, categories = np.arange(total, dtype=np.int32)[:, None] == index, None, None
    if config.integer_count:
        down, up = jnp.split(is_it[cells:], 2)
        levels = jnp.where(down, point.levels, jnp.where(up, point.levels + 2, 0))
    if cells:
        column, row = (
            jnp.where(is_it[:cells], x.astype(np.int32)[:, None], -1).max(axis=0)
            for x in (table.column, table.row)
        )
        chosen = jnp.where(active_codes(config, point).categories, point.categories, -1)
        chosen = jnp.where(np.arange(len(chosen), dtype=np.int32)[:, None] == column, row, chosen)
        conditions = config.conditions
        categories = 1 + (conditions.leading_to(column, chosen) if conditions else chosen)
    return Point(None, levels, categories, jax.tree.map(jnp.zeros_like, point.arrangements))


def active_codes(config: Config, point: Point) -> Point:
    """Booleans of a point's shapes, which are true where its variables are active."""
    if config.conditions:
        return config.conditions.of(point)
    return jax.tree.map(lambda x: jnp.ones(x.shape, bool), point)
