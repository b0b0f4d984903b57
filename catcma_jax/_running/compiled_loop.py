"""The loop for an objective that can be traced: draw, evaluate and update, all in one program."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.lanes import in_lanes
from catcma_jax._kernels.loops import repeat_in_blocks
from catcma_jax._kernels.program import Program
from catcma_jax._kernels.record import Record, static
from catcma_jax._optimiser import run
from catcma_jax._optimiser.opening import Opening
from catcma_jax._optimiser.outcome import Outcome
from catcma_jax._optimiser.state import signed, to_run
from catcma_jax._optimiser.stopping import Status, is_finished
from catcma_jax._optimiser.team import steps_of
from catcma_jax._running import gradients, loop
from catcma_jax._running import search as searches
from catcma_jax._running.checkpoint import Checkpoint
from catcma_jax._running.compiling import compiled, hastily_compiled
from catcma_jax._running.devices import Placement
from catcma_jax._running.loop import Loop, Progress
from catcma_jax._running.objective import Objective, Traced
from catcma_jax._running.progress import Bar
from catcma_jax._running.result import Snapshot
from catcma_jax._running.search import Search, Stage
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

_UNINTERRUPTED = 2**31 - 1
_SECONDS_BETWEEN_PAUSES = 0.4
_UPDATES_WITHOUT_A_CLOCK = 50
_FEW_DRAWS = 500
_GENERATIONS_IN_A_BLOCK = 16  # on an accelerator, between two questions of whether to stop


class CompiledLoop(Loop):
    """It runs many generations between pauses, or inside a trace all of them at once."""

    def __init__(
        self,
        space: Space,
        stages: list[Stage],
        placement: Placement,
        checkpoint: Checkpoint | None,
        objective: Objective,
        first: Traced,
    ) -> None:
        super().__init__(space, placement.put(lax.stop_gradient(stages)), placement, checkpoint)
        self._objective, self._first = objective, first
        self._values = placement.put(Program.trace(space.values, first.example))
        self._traced: tuple[int, Traced] = 0, placement.put(lax.stop_gradient(first))
        self._generations = 0  # the first stretch only compiles
        self._can_finish_at_once = False

    def begin(self, key: Any, opening: Opening, target: Any) -> None:
        leading = self.stage.plan.answer_shape
        aux = {name: loop.blank(leading, x) for name, x in self._first.aux_shapes().items()}
        key, opening, target = lax.stop_gradient((key, opening, target))
        search = self.first_runs(key, opening, target, aux, held=False)
        self.search = self.placement.beside_data(vary_with(search, self._first))

    @jax.transfer_guard("allow")
    @jax.debug_nans(False)  # a front's standing is NaN
    def advance(self, deadline: float) -> Progress:
        if not self._generations:
            self._step(0)
            self._generations = 1
        begun = time.monotonic()
        self._step(self._generations)
        run = self.search.run
        news = self.search.status, run.evaluations, run.judge.standing
        status, evaluations, best = self.placement.fetched(news)
        now = time.monotonic()
        seconds = min(_SECONDS_BETWEEN_PAUSES, deadline - now)
        growth = self.placement.least_of_all_hosts(min(32, seconds / max(now - begun, 1e-6)))
        self._generations = int(np.clip(self._generations * growth, 1, 2**30))

        active, waiting = status == Status.RUNNING, is_finished(status) & self.has_next_stage
        if waiting.any() and not active.any():
            self.enter_next_stage()
            self._generations = 0
        elif active.any() and growth < 2 and not self._can_finish_at_once:
            self.result(Status.RUNNING)  # so that Ctrl-C will not have to wait for it to compile
            self._can_finish_at_once = True
        return Progress.of(np, active | waiting, evaluations, best)

    def advance_to_the_end(self, bar: Bar | None) -> None:
        """Search without a pause, as a trace must. A bar then takes a host callback."""
        while True:
            if bar is None:
                self._step(_UNINTERRUPTED)
            else:
                self._show_while_stepping(bar)
            if not self.has_next_stage:
                return
            self.enter_next_stage()

    def result(self, stop: Status) -> Any:
        shot, values = self._snapshot(stop)
        aux = self._first.aux_of(shot.aux)
        result = loop.result(shot, self.space, self._first.form, values, aux)
        return gradients.attach(result, self._first, shot.aux.get("key"))

    def save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.number, self.stage.marks, self._snapshot(Status.RUNNING)[0])

    def _snapshot(self, stop: Status) -> tuple[Snapshot, list[Any]]:
        facts = np.int32(stop), np.bool_(self.has_next_stage)
        with jax.transfer_guard("allow"):
            shot, values = _finish(self.placement, self._values, self.stage, self.search, *facts)
        return shot._replace(state=signed(shot.state, self.space, self.stage.plan)), values

    def _step(self, generations: int) -> None:
        self.search = self._stepped(self.search, generations)

    def _stepped(self, search: Search, generations: int) -> Search:
        if self._traced[0] != self.number and self._objective.batched:
            count = self.placement.points_on_a_device(self.stage.plan.size)
            traced = self._objective.trace(self.space, count, self._first.example)
            self._traced = self.number, self.placement.put(lax.stop_gradient(traced))
        task = _Task(
            self.stage,
            self._traced[1].program,
            np.int32(generations),
            self.placement,
            self._objective.batched,
        )
        return compiled(_advance, hasty=self._is_small())(task, search)

    def _is_small(self) -> bool:
        """Whether a generation is so little work that the quality of its code hardly shows."""
        plan, lanes = self.stage.plan, self.placement.lanes
        draws = lanes * plan.size * (plan.coordinates.size + sum(plan.table.heights))
        return draws <= _FEW_DRAWS and self._traced[1].program.operations.is_light

    def _show_while_stepping(self, bar: Bar) -> None:
        is_last = not self.has_next_stage
        stretch = max(1, bar.budget // self.stage.plan.size // _UPDATES_WITHOUT_A_CLOCK)

        def show(progress: Progress) -> None:
            if not progress.is_over or bar.is_open:  # under vmap, each run reports its end
                bar.show(progress.evaluations, progress.best)
            if is_last and progress.is_over:
                bar.close()

        def step(search: Search) -> Search:
            search = self._stepped(search, stretch)
            news = search.is_active, search.run.evaluations, search.run.judge.standing
            jax.debug.callback(show, Progress.of(jnp, *news))
            return search

        self.search = lax.while_loop(lambda search: search.is_active.any(), step, self.search)


class _Task(Record):
    """The arguments of a stretch that have no lanes."""

    stage: Stage
    objective: Program
    generations: Any
    placement: Placement
    batched: bool = static()


def _generations(task: _Task, search: Search) -> Search:
    """Step until no run is active, or for about so many generations."""
    stage = task.stage

    def step(carry: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
        search = searches.restart(stage, carry[0])
        drawn = steps_of(stage.plan).draw(stage.plan, search.run)
        outcomes = _evaluate(task, drawn.point, run.objective_key(search.run))
        if not (stage.plan.surrogate or stage.plan.proposes):  # every row has its own noise
            drawn = drawn._replace(origin=None)
        search = searches.update(stage, search, drawn, outcomes, search.is_active, stage.plan.size)
        return search, carry[1] - 1

    first = searches.review(stage, search), task.generations
    block = _GENERATIONS_IN_A_BLOCK if task.objective.operations.is_light else 1
    return repeat_in_blocks(lambda x: x[0].is_active.any() & (x[1] > 0), step, first, block)[0]


def _evaluate(task: _Task, points: Point, key: jax.Array) -> Outcome:
    placement, size = task.placement, task.stage.plan.size

    def for_each_point(function: Any) -> Any:
        count = placement.points_on_a_device(size)
        return function if task.batched else jax.vmap(function, (0, None), axis_size=count)

    def on_a_device(shared: tuple[Program, jax.Array], points: Point) -> Outcome:
        return shared[0].over_lanes(points, shared[1], around=for_each_point)

    return placement.over_population(on_a_device, (task.objective, key), points, size)


def _advance(task: _Task, search: Search) -> Search:
    placement = task.placement

    def on_a_device(task: _Task, search: Search) -> Search:
        return placement.chunk_by_chunk(functools.partial(in_lanes(_generations), task), search)

    return placement.on_each_device(on_a_device, task, search)


@hastily_compiled
def _finish(
    placement: Placement, values: Program, stage: Stage, search: Search, *facts: Any
) -> Any:
    shot = loop.snapshot(placement, search, stage.marks, *facts)
    each: Any = values
    for size in reversed(shot.status.shape + stage.plan.answer_shape):
        each = jax.vmap(each, axis_size=size)
    return shot, each(to_run(shot.state, lanes=False).judge.answer)
