"""A batch of runs inside `minimize`, and what happens to it in each generation.

Arrays here have the runs last, as the kernels like them, so a loop never transposes its carry.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels.lanes import each_lane
from catcma_jax._kernels.record import Record, select
from catcma_jax._optimiser import run
from catcma_jax._optimiser.catcma import CatCMA
from catcma_jax._optimiser.state import Draw, State
from catcma_jax._optimiser.stopping import Status, is_finished

HISTORY_LENGTH = 128


class Limits(NamedTuple):
    """When to stop. These are arrays, so that new values compile nothing.

    Attributes:
        marks: `(HISTORY_LENGTH,)` evaluation counts at which the best is noted. The last is the
            budget.
        target: `()`, NaN for none.
    """

    marks: Any
    target: Any


class Search(Record):
    """The runs of a call to `minimize`.

    Attributes:
        state: Their states.
        history: `(HISTORY_LENGTH,)`, the best value at each of the marks.
    """

    state: State
    history: jax.Array


@dataclasses.dataclass(frozen=True)
class Stage:
    """A stretch of the search with one population size.

    Attributes:
        optimiser: The optimiser of that size.
        restarts: Whether a finished run starts afresh here, or else waits for the next stage.
        nearby: Whether restarts may begin around the best point.
        least_evaluations: The smallest budget worth a generation.
    """

    optimiser: CatCMA
    restarts: bool
    nearby: bool
    least_evaluations: int

    def outcome(self, state: State, limits: Limits) -> jax.Array:
        """Why each run takes no further step in this stage, or `RUNNING`."""
        spent = limits.marks[-1] - state.evaluations < self.least_evaluations
        status = jnp.where(spent, int(Status.BUDGET_SPENT), jnp.zeros_like(state.status))
        if not self.restarts:
            status = jnp.where(is_finished(state.status), state.status, status)
        status = jnp.where(state.best_fitness == -jnp.inf, int(Status.DIVERGED), status)
        return jnp.where(state.best_fitness <= limits.target, int(Status.TARGET_REACHED), status)

    def active(self, search: Search, limits: Limits) -> jax.Array:
        """Which runs take another step in this stage."""
        return self.outcome(search.state, limits) == int(Status.RUNNING)

    def begin(self, keys: jax.Array) -> Search:
        """New runs from `(2,)` keys."""
        steps = self.optimiser._steps
        state = steps.begin.of_lanes(keys, each_lane(steps.starts)(keys))
        return Search(state, lax.broadcast(state.best_fitness, (HISTORY_LENGTH,)))

    def enter(self, search: Search, limits: Limits) -> Search:
        """Take over the runs of a stage with a smaller population."""
        rates = run.starting_rates(self.optimiser._plan, search.history.shape[-1])
        search = search.replace(state=search.state.replace(rates=rates))
        going_on = dataclasses.replace(self, restarts=True).active(search, limits)
        return search.replace(state=self._restart(search.state, going_on))

    def ask(self, search: Search, active: jax.Array) -> tuple[Search, Draw]:
        """Restart the active runs that are finished, and draw a population for each run."""
        if self.restarts:
            search = search.replace(state=self._restart(search.state, active))
        drawn = self.optimiser._steps.draw.of_lanes(search.state._packed, None)
        return search, drawn if self.optimiser._plan.surrogate else drawn._replace(origin=None)

    def tell(
        self, search: Search, drawn: Draw, fitness: jax.Array, spent: jax.Array, limits: Limits
    ) -> Search:
        """Tell each run its `(λ,)` fitness, of which the first `spent` values count."""
        old, active = search.state, spent > 0
        # A run that is told only NaN spares its batch the decomposition.
        fitness = select(active, fitness, jnp.full_like(fitness, jnp.nan))
        new = self.optimiser._steps.advance.of_lanes(old, drawn, fitness)
        new = select(active, new.replace(evaluations=old.evaluations + spent, rates=old.rates), old)
        ahead = limits.marks[:, None] > old.evaluations[None]
        return Search(new, jnp.where(ahead, new.best_fitness[None], search.history))

    def _restart(self, state: State, allowed: jax.Array) -> State:
        steps = self.optimiser._steps

        def restart(state: State, wanted: jax.Array) -> State:
            starts = each_lane(steps.starts)(state._packed.unpack().key)
            return steps.begin_again[self.nearby].of_lanes(state, starts, wanted)

        wanted = allowed & is_finished(state.status)
        new = lax.cond(wanted.any(), restart, lambda s, _: s, state.replace(rates=None), wanted)
        return new.replace(rates=state.rates)


def history_marks(budget: int, size: int) -> np.ndarray:
    """Every generation at first, then in equal ratios up to the budget."""
    generations = -(-budget // size)
    marks = [1]
    for remaining in range(HISTORY_LENGTH - 1, 0, -1):
        marks.append(
            max(marks[-1] + 1, round(marks[-1] * (generations / marks[-1]) ** (1 / remaining)))
        )
    return np.minimum(np.array(marks) * size, budget).astype(np.int32)
