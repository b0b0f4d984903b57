"""How outcomes become ranks and an answer.

A run asks its judge for both, and looks at no outcome itself. Another way to rank or to answer is
another record with these methods, in a module of its own.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from catcma_jax._kernels.lanes import each_lane
from catcma_jax._kernels.ranking import rank, row_at
from catcma_jax._kernels.record import Record, select
from catcma_jax._kernels.reductions import largest, smallest
from catcma_jax._space.point import Point


class Outcome(Record):
    """What an objective may return in place of a bare number.

    Attributes:
        fitness: `()`, the value to minimise.
        aux: Any pytree, such as metrics. `result.aux` is that of `result.params`.
    """

    fitness: Any
    aux: Any = dataclasses.field(default=None, kw_only=True)


class Ranking(NamedTuple):
    """A generation in order.

    Attributes:
        scores: `(λ,)`, what it was ranked by. Lower is better, and a failure has +inf.
        ranks: `(λ,)`, from 0.
        leader: `()`, the lowest score.
    """

    scores: jax.Array
    ranks: jax.Array
    leader: jax.Array


class Judge(Record):
    """Ranks by fitness, and answers with the point that had the lowest.

    Attributes:
        answer: That point. Before any has a finite value, it is where the run began.
        outcome: The answer's. Its fitness is +inf until there is one.
        worst_fitness: `()`, the highest finite value so far.
    """

    answer: Point
    outcome: Outcome
    worst_fitness: jax.Array

    @classmethod
    def start(cls, point: Point, like: jax.Array) -> Self:
        """A judge that has heard nothing, of values like this `()` one."""
        unseen = jnp.full_like(like, jnp.inf)
        return cls(point, Outcome(unseen), jnp.nan_to_num(-unseen))

    def hear(self, points: Point, outcomes: Outcome) -> tuple[Self, Ranking]:
        """Take in `(λ, ...)` points with their outcomes, and rank them."""
        scores = jnp.where(jnp.isnan(outcomes.fitness), jnp.inf, outcomes.fitness)
        ranks, leader = rank(scores), smallest(scores)
        point = jax.tree.map(lambda rows: row_at(rows, ranks, 0), points)
        # Aux may have any dtype, so it cannot be summed as a point's codes are.
        first = each_lane(lambda rows, ranks: rows[jnp.argmin(ranks)])
        outcome = Outcome(leader, aux=jax.tree.map(lambda rows: first(rows, ranks), outcomes.aux))
        is_better = leader < self.outcome.fitness
        point, outcome = select(is_better, (point, outcome), (self.answer, self.outcome))
        highest = largest(jnp.where(scores < jnp.inf, scores, -jnp.inf))
        judge = type(self)(point, outcome, jnp.maximum(highest, self.worst_fitness))
        return judge, Ranking(scores, ranks, leader)
