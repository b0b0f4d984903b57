"""Making every row of a generation legal. Each of three steps takes the rows that are left.

1. Draw the row again, if there are reals and booleans, since those show no way to the edge.
2. Repair it: project its reals onto the edge, or mutate its other variables.
3. Move it towards the incumbent, which is legal, and at worst onto it.

A row that the last two steps have changed is injected, so the distribution learns where it went.
That alone would shrink σ in a corner before the search had found its way along it. So the numbers
that `where` returns are also *guides*, which the run treats as constraints that happen to be met.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw
from catcma_jax._core.protocols import Region
from catcma_jax._core.run import BaseRun
from catcma_jax._core.streams import Stream
from catcma_jax._kernels import random
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.lanes import where_needed
from catcma_jax._kernels.record import Tree
from catcma_jax._legality import first_point
from catcma_jax._legality.predicates import Predicate
from catcma_jax._legality.repair import RepairState, retreated
from catcma_jax._legality.rows import Rows
from catcma_jax._space.point import Point

_REDRAWS = 8
_STEPS_OF_REPAIR = 12


class LegalRegion(Region):
    """The points that a `where` allows.

    Attributes:
        predicate: That function.
    """

    predicate: Predicate

    def guide_values(self, points: Point) -> jax.Array:
        count, _, lanes = jax.tree.leaves(points)[0].shape
        values = self.predicate.values(points, count, lanes)[:, np.array(self.guides)]
        # These points were found legal, and another program's rounding must not undo that.
        return jnp.where(jnp.isfinite(values), jnp.minimum(values, 0), 0)

    def violations(self, points: Point, count: int, lanes: int) -> jax.Array:
        values = self.predicate.values(points, count, lanes)
        return jnp.log1p(jnp.clip(values, 0, 1e30)).sum(axis=1) + (values > 0).sum(1, values.dtype)

    def of_lane(self, lane: jax.Array) -> Self:
        return self.replace(predicate=self.predicate.of_lane(lane))

    def take_error(self) -> BaseException | None:
        return self.predicate.take_error()

    def first_point(self, config: Config, centre: Point, key: jax.Array) -> tuple[Point, jax.Array]:
        if not config.code_count:
            return centre, self.violations(centre, 1, key.shape[-1])[0] == 0
        key = random.bits(key, Stream.REGION, (2,))
        return first_point.find(config, self.predicate, centre, key)

    def legalised(
        self, config: Config, run: BaseRun, draw: Draw, key: jax.Array, may_redraw: bool
    ) -> Draw:
        if not config.code_count:
            return draw
        predicate = self.predicate
        key = random.bits(key, Stream.REGION, (2,))
        drawn = Rows.of(config, predicate, draw.points)

        def redrawn(key: jax.Array, old: tuple[Draw, Rows]) -> tuple[Draw, Rows]:
            draw = run.sample(config, key)
            new = draw, Rows.of(config, predicate, draw.points)
            takes = ~old[1].is_legal & new[1].is_legal

            def choose(a: jax.Array, b: jax.Array) -> jax.Array:
                return jnp.where(jnp.expand_dims(takes, range(1, b.ndim - 1)), a, b)

            return jax.tree.map(choose, new, old)

        def is_over(rows: Rows) -> jax.Array:
            return rows.is_legal.all(axis=0) | (run.has_legal_point == 0)

        if may_redraw and config.coordinates.reals and not all(predicate.are_numbers):
            draw, drawn = _until(lambda x: is_over(x[1]), redrawn, (draw, drawn), key, _REDRAWS)
        rows = drawn
        legal = run.legal_point
        if RepairState.is_possible(config, predicate):

            def repaired(key: jax.Array, repair: RepairState) -> RepairState:
                return repair.step(config, predicate, key, run.fixed_codes, legal)

            first = RepairState.begin(config, rows)
            key = random.next_key(key)
            rows = _until(lambda x: is_over(x.rows), repaired, first, key, _STEPS_OF_REPAIR).rows

        def retreat(rows: Rows) -> Rows:
            return retreated(config, predicate, rows, legal, random.next_key(key))

        rows = where_needed(~is_over(rows), retreat, rows)
        assert draw.is_injected is not None
        return draw._replace(points=rows.points, is_injected=draw.is_injected | ~drawn.is_legal)


def _until(
    is_over: Callable[[Tree], jax.Array],
    step: Callable[[jax.Array, Tree], Tree],
    start: Tree,
    key: jax.Array,
    most: int,
) -> Tree:
    """Up to `most` calls of `step(key, value)` with new `(2,)` keys, until every lane `is_over`."""

    def advance(loop: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
        number, value = loop
        own_key = random.nth_key(key, number)
        return number + 1, step(own_key, value)

    def goes_on(loop: tuple[jax.Array, Tree]) -> jax.Array:
        return (loop[0] < most) & ~is_over(loop[1]).all()

    return lax.while_loop(goes_on, advance, vary_with((jnp.int32(0), start), (start, key)))[1]
