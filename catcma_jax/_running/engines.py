"""The two ways to step a search: in one compiled loop, or with a Python objective between."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from catcma_jax._kernels import random
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.lanes import each_lane, lanes_first, lanes_last
from catcma_jax._optimiser.inputs import saturated
from catcma_jax._optimiser.state import State
from catcma_jax._optimiser.stopping import Status, is_finished
from catcma_jax._running import devices
from catcma_jax._running.compiling import compiled
from catcma_jax._running.objective import Objective
from catcma_jax._running.search import Limits, Search, Stage
from catcma_jax._space.tree import Point


class Report(NamedTuple):
    """How a search stands.

    Attributes:
        active: Whether a run is still going in this stage.
        waiting: Whether a run has finished with budget left for a later stage.
        evaluations: The fewest that an active run has spent, or else the most that any has.
        best: The lowest value of any run.
    """

    active: Any
    waiting: Any
    evaluations: Any
    best: Any


@dataclasses.dataclass(frozen=True)
class Engine:
    """What both engines share. Runs come and go with their axis first; inside, it is last.

    Attributes:
        placement: Where the runs are.
        single: Whether there is one run, with no run axis for the caller.
    """

    placement: devices.Placement
    single: bool

    @compiled(static=2)
    def begin(self, stage: Stage, key: jax.Array) -> Search:
        """New runs. Run i of many is the one that `jax.random.split(key, runs)[i]` starts."""
        keys = key[:, None] if self.single else random.split(key, self.placement.runs)
        search = self.placement.on_each_device(stage.begin, self.placement.padded(keys))
        return vary_with(search, search)

    @compiled(static=1)
    def resume(self, stored: Search) -> Search:
        """The inverse of `stored`."""
        stored = jax.tree.map(lambda x: x[None], stored) if self.single else stored
        return self.placement.padded(lanes_last(stored))

    @compiled(static=1)
    def stored(self, tree: Any) -> Any:
        """Runs as the caller sees them."""
        tree = lanes_first(self.placement.gathered(tree))
        return jax.tree.map(lambda x: x[0], tree) if self.single else tree

    @compiled(static=2)
    def enter(self, stage: Stage, search: Search, limits: Limits) -> Search:
        """Move the runs on to a later stage."""
        return self.placement.on_each_device(stage.enter, search, limits)

    @compiled(static=2)
    def finish(self, stage: Stage, search: Search, limits: Limits) -> tuple[Any, ...]:
        """The runs, their status, the evaluations of their history and their best points."""
        state = search.state
        status = stage.outcome(state, limits)
        # These say more than that the budget ran out.
        spent = status == int(Status.BUDGET_SPENT)
        constant = state._packed.unpack().worst_fitness == state.best_fitness
        status = jnp.where(spent & constant & (state.generation > 1), int(Status.STALLED), status)
        status = jnp.where(state.best_fitness == jnp.inf, int(Status.NO_FINITE_VALUE), status)
        marks = jnp.minimum(limits.marks[:, None], state.evaluations[None])
        search, status, marks = self.stored((search, status, marks))
        return search, status, marks, stage.optimiser.best(search.state)

    @compiled(static=2)
    def report(self, stage: Stage, state: State, limits: Limits) -> Report:
        """How the runs stand."""
        outcome = stage.outcome(state, limits)
        active = outcome == int(Status.RUNNING)
        evaluations = jnp.where(active, state.evaluations, state.evaluations.max()).min()
        report = Report(
            active.any(), is_finished(outcome).any(), evaluations, state.best_fitness.min()
        )
        return self.placement.everywhere(report)

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context that the engine's own calls need."""
        return contextlib.nullcontext()


@dataclasses.dataclass(frozen=True)
class CompiledEngine(Engine):
    """Steps a traceable objective.

    Attributes:
        population_mesh: The devices that share each population's evaluations, if any.
    """

    population_mesh: Mesh | None

    @compiled(static=3)
    def advance(
        self, objective: Objective, stage: Stage, search: Search, limits: Limits, generations: Any
    ) -> Search:
        """Step until no run is active, for at most so many generations."""
        plan = stage.optimiser._plan

        def evaluate(point: Point) -> jax.Array:
            params = each_lane(lambda p: plan.tree.params(p, (plan.size,)), self.placement.lanes)(
                point
            )
            one = functools.partial(objective.traced, dtype=plan.dtype)
            if self.population_mesh is None:
                return each_lane(jax.vmap(one))(params)
            params = jax.tree.map(lambda x: x[..., 0], params)
            return devices.over_devices(one, params, self.population_mesh)[:, None]

        def on_device(search: Search, limits: Limits, generations: jax.Array) -> Search:
            def going(loop: tuple[Search, jax.Array]) -> jax.Array:
                return stage.active(loop[0], limits).any() & (loop[1] > 0)

            def step(loop: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
                active = stage.active(loop[0], limits)
                search, drawn = stage.ask(loop[0], active)
                spent = active.astype(jnp.int32) * plan.size
                fitness = lax.stop_gradient(evaluate(drawn.point))
                return stage.tell(search, drawn, fitness, spent, limits), loop[1] - 1

            return self.placement.chunk_by_chunk(
                lambda chunk: lax.while_loop(going, step, (chunk, generations))[0], search
            )

        return self.placement.on_each_device(on_device, search, limits, generations)


@dataclasses.dataclass(frozen=True)
class PythonEngine(Engine):
    """Steps any Python function, one point at a time.

    Attributes:
        wide: Whether the search is in float64. The objective runs under the caller's setting.
    """

    wide: bool

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(True) if self.wide else contextlib.nullcontext()

    def advance(
        self, objective: Objective, stage: Stage, search: Search, limits: Limits, generations: Any
    ) -> Search:
        """Step one generation. Its last points go unevaluated if the budget or target says so."""
        plan = stage.optimiser._plan
        with self.precision():
            search, drawn, allowed = self._ask(stage, search, limits)
        points, allowed = jax.tree.map(np.asarray, (drawn.point, allowed))
        fitness, spent = np.full((plan.size, len(allowed)), np.nan), np.zeros_like(allowed)
        for run, count in enumerate(allowed):
            for row in range(count):
                point = Point(*(None if x is None else x[row, :, run] for x in points))
                fitness[row, run] = objective.plain(plan.tree.plain(point))
                spent[run] += 1
                if fitness[row, run] <= limits.target:
                    break
        with self.precision():
            return self._tell(
                stage, search, drawn, saturated(np, fitness, plan.dtype), spent, limits
            )

    @compiled(static=2)
    def _ask(self, stage: Stage, search: Search, limits: Limits) -> tuple[Any, ...]:
        active = stage.active(search, limits)
        left = limits.marks[-1] - search.state.evaluations
        allowed = jnp.where(active, jnp.minimum(left, stage.optimiser.population_size), 0)
        return *stage.ask(search, active), allowed

    @compiled(static=2)
    def _tell(self, stage: Stage, *arguments: Any) -> Search:
        return stage.tell(*arguments)
