"""What an evaluation gives, and the best that a run has found."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._kernels.record import Array, Record, select
from catcma_jax._kernels.reductions import greatest
from catcma_jax._space.point import Point


class Outcome(Record):
    """What an objective may return in place of a bare number.

    Attributes:
        fitness: `()`, the value to minimise; or for `pareto`, `(M,)`.
        constraints: A sequence, array or dict of numbers, each of which is met at or below 0.
        aux: Any pytree, such as metrics. `result.aux` is that of `result.params`.
    """

    fitness: Any
    constraints: Any = None
    aux: Any = None


def is_feasible(outcome: Outcome, axis: int) -> jax.Array | bool:
    """Whether all of an outcome's constraint values along an axis are at most 0. NaN is not."""
    return True if outcome.constraints is None else (outcome.constraints <= 0).all(axis=axis)


def guided(config: Config, points: Point, outcomes: Outcome) -> Outcome:
    """`(λ, ...)` outcomes as a run takes them, with any guides of the region as constraints."""
    if config.region is None or not config.region.guides:
        return outcomes
    parts = outcomes.constraints, config.region.guide_values(points)
    return outcomes.replace(constraints=jnp.concatenate(jax.tree.leaves(parts), axis=1))


class Incumbent(Record):
    """The point that a run would return now. The ranker decides when another replaces it.

    Attributes:
        point: Its codes. Until a point has a finite value, it is where the run began.
        outcome: Its outcome. Until then, the fitness and each constraint value are +inf.
        worst_fitness: `()`, the highest finite fitness of any point so far.
    """

    point: Point
    outcome: Outcome
    worst_fitness: jax.Array

    @classmethod
    def unevaluated(cls, config: Config, point: Point, lanes: int) -> Self:
        """The incumbent of a run that begins at `point`."""
        fitness = jnp.full(lanes, jnp.inf, config.dtype)
        constraints = None
        if count := config.all_constraints:
            constraints = jnp.full((count, lanes), jnp.inf, config.dtype)
            constraints = constraints.at[config.constraints :].set(0)  # any guides are met
        return cls(point, Outcome(fitness, constraints), jnp.nan_to_num(-fitness))

    @property
    def best_feasible_fitness(self) -> jax.Array:
        """`()`, its fitness if it is feasible, and otherwise +inf."""
        if self.outcome.constraints is None:
            return self.outcome.fitness
        return jnp.where(is_feasible(self.outcome, axis=0), self.outcome.fitness, jnp.inf)

    @property
    def has_no_fitness(self) -> jax.Array:
        """`()`, whether every evaluation so far has failed."""
        # With constraints, a point without a fitness may have displaced one that violates more.
        has_no_worst = self.worst_fitness == jnp.finfo(self.worst_fitness.dtype).min
        return (self.outcome.fitness == jnp.inf) & has_no_worst

    @property
    def is_objective_constant(self) -> jax.Array | bool:
        """`()`, whether every fitness has been the same, with nothing else to tell points apart."""
        return (self.worst_fitness == self.outcome.fitness) & (self.outcome.constraints is None)

    def with_aux(self, aux: Mapping[str, Array] | None) -> Self:
        """The same with another aux. A loop needs one of the right shapes from the start."""
        return self.replace(outcome=self.outcome.replace(aux=aux))

    def with_values(self, convert: Callable[[Any], Any]) -> Self:
        """The same, with its values of the objective passed through a rising, affine function."""
        outcome = self.outcome.replace(fitness=convert(self.outcome.fitness))
        return self.replace(outcome=outcome, worst_fitness=convert(self.worst_fitness))

    def with_worst_of(self, fitness: jax.Array) -> Self:
        """The same, with `worst_fitness` raised to the highest finite one of `(λ,)` values."""
        highest = greatest(jnp.where(fitness < jnp.inf, fitness, -jnp.inf))
        return self.replace(worst_fitness=jnp.maximum(highest, self.worst_fitness))

    def replaced_where(self, mask: jax.Array, point: Point, outcome: Outcome) -> Self:
        """Another point with its outcome, in the runs where the `()` mask is true."""
        point, outcome = select(mask, (point, outcome), (self.point, self.outcome))
        return self.replace(point=point, outcome=outcome)
