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
from catcma_jax._optimiser import algorithm, audit, lagrangian, pacing, violation
from catcma_jax._optimiser.algorithm import Distribution, Weights
from catcma_jax._optimiser.outcome import Outcome, Ranking, first_row, is_feasible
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
        lagrangian: With constraints, what ranks in place of the fitness.
    """

    answer: Point
    outcome: Outcome
    worst_fitness: jax.Array
    audit: Any
    pacing: Any
    lagrangian: Any

    @classmethod
    def start(cls, plan: Plan, d: Distribution, point: Point, like: jax.Array) -> Self:
        """A judge that has heard nothing, of values like this `()` one."""
        unseen = Outcome(jnp.full_like(like, jnp.inf))
        priced = lagrangian.start(plan, point, like) if plan.constraints else None
        unseen = unseen.replace(constraints=priced and jnp.full_like(priced.scales, jnp.inf))
        audited = audit.start(d, point, unseen) if plan.noisy else None
        paced = pacing.start(like) if plan.noisy else None
        return cls(point, unseen, jnp.nan_to_num(-unseen.fitness), audited, paced, priced)

    @property
    def standing(self) -> jax.Array:
        """`()`, the answer's fitness if it is feasible, and otherwise +inf."""
        if not self.lagrangian:
            return self.outcome.fitness
        return jnp.where(is_feasible(self.outcome, axis=0), self.outcome.fitness, jnp.inf)

    @property
    def assured(self) -> jax.Array:
        """`()`, a value that the answer can be trusted to reach."""
        return self.standing + (self.audit.doubt if self.audit else 0)

    @property
    def has_no_value(self) -> jax.Array:
        """`()`, whether the answer is without a fitness."""
        return self.outcome.fitness == jnp.inf

    @property
    def is_constant(self) -> jax.Array:
        """`()`, whether every value has been the same, with no constraint to tell them apart."""
        return (self.worst_fitness == self.outcome.fitness) & (not self.lagrangian)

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
        highest = jnp.where(scores < jnp.inf, scores, -jnp.inf).max(axis=0)
        judge = self.replace(worst_fitness=jnp.maximum(highest, self.worst_fitness))
        is_audit = self.audit and audit.find(plan, self.audit, points)
        pace = self.pacing and self.pacing.pace
        if self.lagrangian:
            priced, ranking = lagrangian.hear(
                plan, self.lagrangian, points, outcomes, is_audit, pace
            )
            judge = judge.replace(lagrangian=priced)
        else:
            ranking = Ranking(scores, rank(scores), scores.min(axis=0))
        if self.audit:
            ranks = pacing.ranks_without(ranking.ranks, is_audit)
            ranking = ranking._replace(ranks=ranks, is_audit=is_audit)
            return judge._audited(outcomes, is_audit), ranking
        if self.lagrangian:
            outcomes = outcomes.replace(fitness=scores)
            return judge._with_the_least_violating(points, outcomes), ranking
        point = jax.tree.map(lambda rows: row_at(rows, ranking.ranks, 0), points)
        outcome = Outcome(ranking.leader, aux=first_row(outcomes.aux, ranking.ranks == 0))
        return judge._answering(ranking.leader < self.outcome.fitness, point, outcome), ranking

    def _with_the_least_violating(self, points: Point, outcomes: Outcome) -> Self:
        """Of those that are equal in that, as feasible ones are, the answer is the lowest."""
        excess = violation.of_outcomes(self.lagrangian.scales, outcomes)
        own = violation.of_outcomes(self.lagrangian.scales, self.outcome)
        is_best = rank(excess, then=outcomes.fitness) == 0
        point, outcome, excess = first_row((points, outcomes, excess), is_best)
        is_lower = (excess == own) & (outcome.fitness < self.outcome.fitness)
        return self._answering((excess < own) | is_lower, point, outcome)

    def _audited(self, outcomes: Outcome, is_audit: jax.Array) -> Self:
        own, answers = audit.hear(self.audit, outcomes, is_audit, ~self.has_no_value)
        if self.lagrangian:  # an infeasible recommendation leaves a feasible answer in place
            answers &= is_feasible(own.outcome, axis=0) | (self.standing == jnp.inf)
            own = own.replace(doubt=jnp.where(answers, own.doubt, self.audit.doubt))
        return self.replace(audit=own)._answering(answers, own.point, own.outcome)

    def _answering(self, answers: jax.Array, point: Point, outcome: Outcome) -> Self:
        point, outcome = select(answers, (point, outcome), (self.answer, self.outcome))
        return self.replace(answer=point, outcome=outcome)

    def weigh(self, plan: Plan, rates: Rates, ranks: jax.Array) -> tuple[Rates, Weights]:
        """The rates and weights with which to learn from `(λ,)` ranks."""
        weights = algorithm.weigh(plan, ranks)
        if not self.audit:
            return rates, weights
        rates = pacing.slowed(plan, self.pacing, rates)
        return rates, pacing.reweighed(plan, self.pacing, weights, ranks)

    def settle(
        self, plan: Plan, old: Distribution, d: Distribution, points: Point, ranking: Ranking
    ) -> tuple[Self, Distribution]:
        """The last word on an update from `old` to `d`."""
        if not self.audit:
            return self, d
        sigma = None if old.gaussian is None else old.gaussian.sigma
        paced, d = pacing.settle(plan, self.pacing, self.audit, sigma, d, points, ranking)
        return self.replace(audit=audit.moved_on(plan, self.audit, d, paced.pace), pacing=paced), d

    def restarted(self, plan: Plan, d: Distribution) -> Self:
        """For a search that begins anew."""
        judge, best = self, self.standing
        if priced := self.lagrangian:
            fresh = lagrangian.start(plan, self.answer, best)
            judge = judge.replace(lagrangian=fresh.replace(scales=priced.scales))
        if not self.audit:
            return judge
        own = audit.restarted(plan, self.audit, d, best)
        return judge.replace(audit=own, pacing=pacing.start(best))
