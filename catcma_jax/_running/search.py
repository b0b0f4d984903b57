"""A batch of runs inside `minimize`, and what happens to it in each generation.

Arrays here have the runs last, as the kernels like them, so a loop never transposes its carry.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels.record import Record, select
from catcma_jax._optimiser import run
from catcma_jax._optimiser.catcma import CatCMA
from catcma_jax._optimiser.state import Population, State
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
        state = each_run(self.optimiser.init)(keys)
        return Search(state, lax.broadcast(state.best_fitness, (HISTORY_LENGTH,)))

    def enter(self, search: Search, limits: Limits) -> Search:
        """Take over the runs of a stage with a smaller population."""
        rates = run.starting_rates(self.optimiser._plan, search.history.shape[-1])
        search = search.replace(state=search.state.replace(rates=rates))
        going_on = dataclasses.replace(self, restarts=True).active(search, limits)
        return search.replace(state=self._restart(search.state, going_on))

    def ask(self, search: Search, active: jax.Array) -> tuple[Search, Population]:
        """Restart the active runs that are finished, and draw a population for each run."""
        if self.restarts:
            search = search.replace(state=self._restart(search.state, active))
        return search, each_run(self.optimiser.ask)(search.state)

    def tell(
        self,
        search: Search,
        population: Population,
        fitness: jax.Array,
        spent: jax.Array,
        limits: Limits,
    ) -> Search:
        """Tell each run its `(λ,)` fitness, of which it has `spent` evaluations on the first."""
        old, active = search.state, spent > 0
        # All NaN leaves a distribution as it was, and spares its batch the decomposition.
        new = each_run(self.optimiser.tell)(old, population, select(active, fitness, fitness * jnp.nan))
        new = select(active, new.replace(evaluations=old.evaluations + spent, rates=old.rates), old)
        ahead = limits.marks[:, None] > old.evaluations[None]
        return Search(new, jnp.where(ahead, new.best_fitness[None], search.history))

    def _restart(self, state: State, allowed: jax.Array) -> State:
        wanted = allowed & is_finished(state.status)
        restart = each_run(functools.partial(self.optimiser.restart, nearby=self.nearby))
        new = lax.cond(wanted.any(), restart, lambda state, _: state, state, wanted)
        return new.replace(rates=state.rates)


def each_run(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over the last axis. Its transposes cancel those of the optimiser's own steps."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def history_marks(budget: int, size: int) -> np.ndarray:
    """Every generation at first, then in equal ratios up to the budget."""
    generations = -(-budget // size)
    marks = [1]
    for remaining in range(HISTORY_LENGTH - 1, 0, -1):
        marks.append(max(marks[-1] + 1, round(marks[-1] * (generations / marks[-1]) ** (1 / remaining))))
    return np.minimum(np.array(marks) * size, budget).astype(np.int32)
