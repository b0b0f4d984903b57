"""How outcomes become ranks and an answer.

A run asks its judge for both, and looks at no outcome itself. The plain way ranks by fitness and
answers with the lowest. Each other way is a module of its own, with a record in the judge.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp

from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels.ranking import rank, row_at
from catcma_jax._kernels.record import Record, select
from catcma_jax._kernels.reductions import largest, smallest
from catcma_jax._optimiser import algorithm, audit, pacing
from catcma_jax._optimiser.algorithm import Distribution, Weights
from catcma_jax._optimiser.outcome import Outcome, Ranking, first_row
from catcma_jax._optimiser.plan import Plan
from catcma_jax._space.point import Point


class Judge(Record):
    """Ranks each generation, and keeps the answer.

    Attributes:
        answer: The best point. Before any has a finite value, it is where the run began.
        outcome: The answer's. Its fitness is +inf until there is one.
        worst_fitness: `()`, the highest finite value so far.
        audit: With noise, what gives the answer in place of the lowest value.
        pacing: With noise, how slowly its ranks have to be learned from.
    """

    answer: Point
    outcome: Outcome
    worst_fitness: jax.Array
    audit: Any
    pacing: Any

    @classmethod
    def start(cls, plan: Plan, d: Distribution, point: Point, like: jax.Array) -> Self:
        """A judge that has heard nothing, of values like this `()` one."""
        unseen = Outcome(jnp.full_like(like, jnp.inf))
        noise = (audit.start(d, point, unseen), pacing.start(like)) if plan.noisy else (None, None)
        return cls(point, unseen, jnp.nan_to_num(-unseen.fitness), *noise)

    @property
    def assured(self) -> jax.Array:
        """`()`, a value that the answer can be trusted to reach."""
        return self.outcome.fitness + (self.audit.doubt if self.audit else 0)

    @property
    def trusts_values(self) -> Any:
        """`()`, whether one point has always given one value."""
        return self.audit.noise == 0 if self.audit else True

    @property
    def evenness(self) -> Any:
        """`()`, how alike in length it wants the draws, if at all."""
        return self.pacing and self.pacing.noisiness

    def with_aux(self, aux: Any) -> Self:
        """With this aux for the answer, until it has its own."""
        own = self.audit and self.audit.replace(outcome=self.audit.outcome.replace(aux=aux))
        return self.replace(outcome=self.outcome.replace(aux=aux), audit=own)

    def hear(self, plan: Plan, points: Point, outcomes: Outcome) -> tuple[Self, Ranking]:
        """Take in `(λ, ...)` points with their outcomes, and rank them."""
        scores = jnp.where(jnp.isnan(outcomes.fitness), jnp.inf, outcomes.fitness)
        highest = largest(jnp.where(scores < jnp.inf, scores, -jnp.inf))
        judge = self.replace(worst_fitness=jnp.maximum(highest, self.worst_fitness))
        ranks, leader = rank(scores), smallest(scores)
        if self.audit:
            is_audit = audit.find(plan, self.audit, points)
            own, answers = audit.hear(
                self.audit, outcomes, is_audit, self.outcome.fitness < jnp.inf
            )
            judge, point, outcome = judge.replace(audit=own), own.point, own.outcome
            ranks = pacing.ranks_without(ranks, is_audit)
        else:
            point = jax.tree.map(lambda rows: row_at(rows, ranks, 0), points)
            outcome = Outcome(leader, aux=first_row(outcomes.aux, ranks == 0))
            answers = leader < self.outcome.fitness
        point, outcome = select(answers, (point, outcome), (self.answer, self.outcome))
        return judge.replace(answer=point, outcome=outcome), Ranking(scores, ranks, leader)

    def weigh(self, plan: Plan, rates: Rates, ranks: jax.Array) -> tuple[Rates, Weights]:
        """The rates and weights with which to learn from `(λ,)` ranks."""
        weights = algorithm.weigh(plan, ranks)
        if not self.audit:
            return rates, weights
        return pacing.slowed(plan, self.pacing, rates), pacing.reweighed(
            plan, self.pacing, weights, ranks
        )

    def settle(
        self, plan: Plan, old: Distribution, d: Distribution, points: Point, ranking: Ranking
    ) -> tuple[Self, Distribution]:
        """The last word on an update from `old` to `d`."""
        if not self.audit:
            return self, d
        sigma = None if old.gaussian is None else old.gaussian.sigma
        is_audit = audit.find(plan, self.audit, points)
        paced, d = pacing.settle(plan, self.pacing, self.audit, sigma, d, points, ranking, is_audit)
        return self.replace(audit=audit.moved_on(plan, self.audit, d, paced.pace), pacing=paced), d

    def restarted(self, plan: Plan, d: Distribution) -> Self:
        """For a search that begins anew."""
        if not self.audit:
            return self
        fitness = self.outcome.fitness
        return self.replace(
            audit=audit.restarted(plan, self.audit, d, fitness), pacing=pacing.start(fitness)
        )
