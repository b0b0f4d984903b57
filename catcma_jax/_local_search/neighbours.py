"""The neighbours of a point, which differ from it in one discrete variable, by index.

First comes an index for each cell of the table of categories. Then there is one for each integer a
step down, and one for each a step up. Some indices name no neighbour of a given point: its own
category, padding, a step past a bound, or a change of an inactive variable.
"""

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core.config import Config
from catcma_jax._space.point import Point


def index_counts(config: Config) -> tuple[int, int]:
    """How many indices there are for categories, and how many in all."""
    cells = len(config.table.row) if config.table.heights else 0
    return cells, cells + 2 * config.integer_count


def steps_to_next(
    config: Config, point: Point, index: jax.Array, with_integers: jax.Array
) -> jax.Array:
    """`()`, how far past `index` the next neighbour of `point` lies, counting cyclically.

    Integers count only `with_integers`. Without any neighbour, it is one more than all the indices.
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
    ahead = 1 + (np.arange(total, dtype=np.int32)[:, None] - index - 1) % total
    return jnp.where(jnp.concatenate(is_neighbour), ahead, total + 1).min(axis=0)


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
    return Point(None, levels, categories)


def active_codes(config: Config, point: Point) -> Point:
    """Booleans of a point's shapes, which are true where its variables are active."""
    if config.conditions:
        return config.conditions.of(point)
    return jax.tree.map(lambda x: jnp.ones(x.shape, bool), point)
