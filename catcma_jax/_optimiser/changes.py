"""The changes of one variable that a tour tries, by number.

First come the cells of the table of categories, then each integer down, then each integer up.
"""

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._optimiser.plan import Plan
from catcma_jax._space.point import Point


def count(plan: Plan) -> tuple[int, int]:
    """How many changes there are of categories, and how many in all."""
    cells = len(plan.table.row) if plan.table.heights else 0
    return cells, cells + 2 * plan.integers


def steps_to_next(plan: Plan, answer: Point, number: jax.Array, integers: jax.Array) -> jax.Array:
    """How far past this one the next real change lies: of a category, or of `integers` too."""
    table, conditions, grid = plan.table, plan.conditions, plan.coordinates.levels
    active, is_change = active_at(plan, answer), []
    if table.heights:
        taken = table.spread(jnp.where(active.categories, answer.categories, -1))
        can_open = conditions.is_parent[:, None] if conditions else False
        differs = (table.rows_below >= 0) & (table.row[:, None] != taken)
        is_change.append(differs & ((taken >= 0) | table.spread(active.categories | can_open)))
    if grid:
        is_change += [
            x & active.levels & integers for x in (answer.levels > 0, answer.levels < grid.last)
        ]
    total = count(plan)[1]
    ahead = 1 + (np.arange(total, dtype=np.int32)[:, None] - number - 1) % total
    return jnp.where(jnp.concatenate(is_change), ahead, total + 1).min(axis=0)


def held_for(plan: Plan, answer: Point, number: jax.Array) -> Point:
    """A `Tour.held` with this change, and with the answer's other categories that are active."""
    table, (cells, total) = plan.table, count(plan)
    is_it, levels, categories = np.arange(total, dtype=np.int32)[:, None] == number, None, None
    if plan.integers:
        down, up = jnp.split(is_it[cells:], 2)
        levels = jnp.where(down, answer.levels, jnp.where(up, answer.levels + 2, 0))
    if cells:
        column, row = (
            jnp.where(is_it[:cells], x.astype(np.int32)[:, None], -1).max(axis=0)
            for x in (table.column, table.row)
        )
        taken = jnp.where(active_at(plan, answer).categories, answer.categories, -1)
        taken = jnp.where(np.arange(len(taken), dtype=np.int32)[:, None] == column, row, taken)
        categories = 1 + (plan.conditions.leading_to(column, taken) if plan.conditions else taken)
    return Point(None, levels, categories)


def active_at(plan: Plan, point: Point) -> Point:
    """Which of a point's codes are active."""
    if plan.conditions:
        return plan.conditions.of(point)
    return jax.tree.map(lambda x: jnp.ones(x.shape, bool), point)
