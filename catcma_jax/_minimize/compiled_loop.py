"""The loop for an objective that can be traced: draw, evaluate and update, all in one program."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax import _checks
from catcma_jax._annealing.annealer import CANDIDATES_FOR_A_ROW
from catcma_jax._checkpoint import stored_names
from catcma_jax._checkpoint.search import Checkpoint
from catcma_jax._configuration import regions
from catcma_jax._configuration.components import uses_gradient
from catcma_jax._core.outcome import Outcome
from catcma_jax._core.termination import Status, is_finished
from catcma_jax._jax_internals.tracing import is_outermost
from catcma_jax._kernels.fusion import materialised, vary_with
from catcma_jax._kernels.lanes import in_lanes
from catcma_jax._kernels.loops import repeat_in_blocks
from catcma_jax._kernels.program import Program, programs_in
from catcma_jax._kernels.record import Array, Record, static
from catcma_jax._minimize import gradients
from catcma_jax._minimize.loop import Loop, Progress
from catcma_jax._minimize.objective import Objective, TracedObjective
from catcma_jax._minimize.progress import Bar
from catcma_jax._results.front import Front
from catcma_jax._results.result import Result, Snapshot
from catcma_jax._results.state import signed, to_run
from catcma_jax._search import runs
from catcma_jax._search import search as searches
from catcma_jax._search.compiling import jit_by_structure, jit_with_fast_compilation
from catcma_jax._search.devices import Placement
from catcma_jax._search.runs import InitialValues
from catcma_jax._search.search import Search
from catcma_jax._search.stages import Stage
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

_UNINTERRUPTED = 2**31 - 1  # generations
_SECONDS_BETWEEN_PAUSES = 0.4
_BAR_UPDATES_IN_A_TRACE = 50  # for the whole budget, since a trace has no clock
_FEW_DRAWS = 500  # random numbers in a generation, up to which the code's quality hardly shows
_GENERATIONS_IN_A_BLOCK = 16  # on an accelerator, between two questions of whether to stop


class CompiledLoop(Loop):
    """Runs many generations in each call of one program; or inside a trace, all of them at once.

    Args:
        objective: The user's function, which a batched one's later stages have to trace again.
        traced: Its trace for the first stage.
        initial: What new runs are made from.

    Attributes:
        stages: One for each population size, and `stage_number` the index of the present one.
        search: The runs.
    """

    def __init__(
        self,
        space: Space,
        stages: list[Stage],
        placement: Placement,
        checkpoint: Checkpoint | None,
        objective: Objective,
        traced: TracedObjective,
        initial: InitialValues,
    ) -> None:
        super().__init__(placement, checkpoint)
        self.space = space
        self.stages = placement.put(lax.stop_gradient(stages))
        self.stage_number = 0
        self._budget = int(stages[0].history_counts[-1])
        self._objective, self._differentiable = objective, traced
        self._decode = placement.put(Program.trace(space.values, traced.example))
        self._traced_stage, self._traced = 0, placement.put(lax.stop_gradient(traced))
        self._generations = 0  # between two pauses; or 0 until this stage's program is compiled
        self._is_result_compiled = False
        is_shared = all(
            x.operations.is_shared for x in programs_in((traced.searched, stages[0].config))
        )
        self._jit = functools.cache(functools.partial(jit_by_structure, _advance, is_shared))
        self._limits = [stages[0].config.region, stages[0].bounds]
        first = vary_with(self._first_runs(vary_with(initial, self._limits)), traced)
        self.search = placement.beside_data(first)
        if self.stage.config.region and not self.is_in_a_trace:
            has_legal_point = placement.fetched(first.run.has_legal_point)
            regions.require_a_legal_point(self.stage.config, has_legal_point)

    @property
    def stage(self) -> Stage:
        """The stage that the runs are in."""
        return self.stages[self.stage_number]

    @property
    def has_next_stage(self) -> bool:
        """Whether finished runs can wait for a larger population."""
        return self.stage_number + 1 < len(self.stages)

    def _first_runs(self, initial: InitialValues) -> Search:
        """The checkpoint's runs, or else new ones."""
        leading = self.stage.config.incumbent_shape
        aux = {name: _placeholder(leading, x) for name, x in self._traced.aux_shapes().items()}
        initial = lax.stop_gradient(initial)
        counts = self.stage.history_counts
        if self.checkpoint and (stored := self.checkpoint.resume(counts, len(self.stages), aux)):
            self.stage_number = stored.stage
            recording = None
            if self.stage.recorded_rows:
                blank = runs.blank_recording(self.placement, self.stage, aux)
                recording = stored_names.to_recording(stored.trials, blank)
            saved = stored.run, stored.history, initial.target, recording
            return runs.resumed_runs(self.placement, self.stage, *saved)
        return runs.new_runs(self.placement, self.stage, initial, aux)

    @property
    def is_in_a_trace(self) -> bool:
        """Whether the caller is inside `jit`, `vmap` or `grad`, where a search cannot pause."""
        return not is_outermost() or _checks.is_traced((self.search, self._differentiable))

    @jax.transfer_guard("allow")
    @jax.debug_nans(False)  # the best value of a front is NaN
    def advance(self, deadline: float) -> Progress:
        if not self._generations:  # so that compiling does not count in the timing below
            self.search = jax.block_until_ready(self._stepped(self.search, 0))
            if self.checkpoint and np.any(np.asarray(self.search.status) == Status.RUNNING):
                self.checkpoint.require_writable()
            self._generations = 1
        start = time.monotonic()
        search = self._stepped(self.search, self._generations)
        figures = search.status, search.run.evaluations, search.run.incumbent.best_feasible_fitness
        try:
            status, evaluations, best = self.placement.fetched(figures)
        except KeyboardInterrupt:
            self.search = search
            raise
        self.search = search  # only now: after an error in a callback, its arrays cannot be read
        now = time.monotonic()
        seconds = min(_SECONDS_BETWEEN_PAUSES, deadline - now)
        growth = self.placement.least_of_all_hosts(min(32, seconds / max(now - start, 1e-6)))
        self._generations = int(np.clip(self._generations * growth, 1, 2**30))

        running, waiting = status == Status.RUNNING, is_finished(status) & self.has_next_stage
        if waiting.any() and not running.any():
            self._enter_next_stage()
            self._generations = 0
        elif running.any() and growth < 2 and not self._is_result_compiled:
            # Ctrl-C will not have to wait for this to compile. Its arrays are as large as the runs,
            # so they are freed before the next step makes its own.
            jax.block_until_ready(self.result(Status.RUNNING))
            self._is_result_compiled = True
        return Progress.of(np, running | waiting, evaluations, best)

    def advance_to_the_end(self, bar: Bar | None) -> None:
        """Search without a pause, as a trace must. A bar then takes a host callback."""
        while True:
            if bar is None:
                self.search = self._stepped(self.search, _UNINTERRUPTED)
            else:
                self._show_while_stepping(bar)
            if not self.has_next_stage:
                return
            self._enter_next_stage()

    def result(self, stop: Status) -> Result | Front:
        (snapshot, values), traced = self._snapshot(stop), self._differentiable
        aux = traced.aux_of(snapshot.aux)
        if (recording := snapshot.recording) is not None:
            outcomes = recording.outcomes.replace(aux=traced.aux_of(recording.outcomes.aux))
            snapshot = snapshot._replace(recording=recording.replace(outcomes=outcomes))
        result = runs.result(snapshot, self.space, traced.outcome_format, values, aux)
        return gradients.attach(result, traced, snapshot.aux.get("key"), self._limits)

    def save(self) -> None:
        if self.checkpoint:
            snapshot = self._snapshot(Status.RUNNING)[0]
            counts = self.stage.history_counts
            self.checkpoint.save(self.stages[0].config, self.stage_number, counts, snapshot)

    def _enter_next_stage(self) -> None:
        search = runs.in_next_stage(self.placement, self.stages[self.stage_number + 1], self.search)
        self.stage_number, self.search = self.stage_number + 1, search

    def _snapshot(self, stop: Status) -> tuple[Snapshot, list[jax.Array]]:
        """The runs as they are now, and what the objective would receive for their incumbents."""
        flags = np.int32(stop), np.bool_(self.has_next_stage)
        with jax.transfer_guard("allow"):
            snapshot, values = _finish(
                self.placement, self._decode, self.stage, self.search, *flags
            )
            recording = snapshot.recording
            if recording is not None and not self.is_in_a_trace:  # where slicing compiles nothing
                recording = jax.device_get(recording)
        recording = recording and recording.first_rows(self._budget)
        state = signed(snapshot.state, self.space, self.stage.config)
        return snapshot._replace(state=state, recording=recording), values

    def _stepped(self, search: Search, generations: int) -> Search:
        """The search after about so many generations, or fewer if no run goes on."""
        batched = self._objective.batched
        if self._traced_stage != self.stage_number and batched:
            count = self.placement.points_on_a_device(self.stage.config.population_size)
            example = self._differentiable.example
            gradient = uses_gradient(self.stage.config)
            traced = self._objective.trace(self.space, count, example, gradient)
            self._traced_stage = self.stage_number
            self._traced = self.placement.put(lax.stop_gradient(traced))
        task = _Task(
            self.stage, self._traced.searched, np.int32(generations), self.placement, batched
        )
        return self._jit(self._is_small())(task, search)

    def _is_small(self) -> bool:
        """Whether a generation is so little work that compiling quickly matters more."""
        config = self.stage.config
        per_point = config.coordinates.size + sum(config.table.heights)
        per_point += CANDIDATES_FOR_A_ROW * config.arrangement_count
        draws = self.placement.lanes * config.population_size * per_point
        return draws <= _FEW_DRAWS and self._traced.searched.operations.is_cheap

    def _show_while_stepping(self, bar: Bar) -> None:
        is_last, size = not self.has_next_stage, self.stage.config.population_size
        generations = max(1, bar.budget // size // _BAR_UPDATES_IN_A_TRACE)

        def show(progress: Progress) -> None:
            if not progress.is_over or bar.is_open:  # under vmap, each run reports its end
                bar.show(progress.evaluations, progress.best)
            if is_last and progress.is_over:
                bar.close()

        def step(search: Search) -> Search:
            search = self._stepped(search, generations)
            best = search.run.incumbent.best_feasible_fitness
            jax.debug.callback(
                show, Progress.of(jnp, search.is_running, search.run.evaluations, best)
            )
            return search

        self.search = lax.while_loop(lambda search: search.is_running.any(), step, self.search)


class _Task(Record):
    """The arguments of `_advance` that all the runs share, and so have no lanes.

    Attributes:
        stage: The present one.
        objective: From codes and a key to an `Outcome`.
        generations: `()`, how many to make.
        placement: Where the runs are.
        batched: Whether the objective takes a device's points all at once.
    """

    stage: Stage
    objective: Program
    generations: Array | np.int32
    placement: Placement
    batched: bool = static()


def _advance(task: _Task, search: Search) -> Search:
    """The compiled program: `_generations` on each device, for each chunk of its runs."""
    placement = task.placement

    def on_a_device(task: _Task, search: Search) -> Search:
        return placement.chunk_by_chunk(functools.partial(in_lanes(_generations), task), search)

    return placement.on_each_device(on_a_device, task, search)


def _generations(task: _Task, search: Search) -> Search:
    """Restart, draw, evaluate and update, until no run goes on or enough generations are made."""
    stage = task.stage.with_own_bounds(search.status)
    config = stage.config
    components = config.components

    def step(carry: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
        search = searches.restart(stage, carry[0])
        draw = materialised(search.run.draw(config))
        outcomes = _evaluate(task, draw.points, search.run.objective_key())
        search = searches.with_trials(search, draw.points, outcomes)
        draw = draw._replace(origin=None, is_given=None, number=None)
        injects = components.proposer.selects_points or components.ranker.injects_points(config)
        if not (injects or config.region):
            draw = draw._replace(is_injected=None)
        size = config.population_size
        return searches.update(stage, search, draw, outcomes, search.is_running, size), carry[1] - 1

    def goes_on(carry: tuple[Search, jax.Array]) -> jax.Array:
        return carry[0].is_running.any() & (carry[1] > 0)

    first = searches.with_status(stage, search), jnp.asarray(task.generations)
    block = _GENERATIONS_IN_A_BLOCK if task.objective.operations.is_cheap else 1
    return repeat_in_blocks(goes_on, step, first, block)[0]


def _evaluate(task: _Task, points: Point, key: jax.Array) -> Outcome:
    """The `(λ, ...)` outcomes of a generation's points, which share a `(2,)` key."""
    placement, size = task.placement, task.stage.config.population_size
    rows = None if task.batched else placement.points_on_a_device(size)

    def on_a_device(shared: tuple[Program, jax.Array], points: Point) -> Outcome:
        return shared[0].over_lanes(points, shared[1], rows=rows)

    return placement.over_population(on_a_device, (task.objective, key), points, size)


@jit_with_fast_compilation
def _finish(
    placement: Placement, decode: Program, stage: Stage, search: Search, *flags: jax.Array
) -> tuple[Snapshot, list[jax.Array]]:
    """`runs.snapshot`, and each incumbent's codes passed through `decode`."""
    snapshot = runs.snapshot(placement, stage, search, *flags)
    decode_all = decode.__call__
    for size in reversed(snapshot.status.shape + stage.config.incumbent_shape):
        decode_all = jax.vmap(decode_all, axis_size=size)
    return snapshot, decode_all(to_run(snapshot.state, lanes=False).incumbent.point)


def _placeholder(leading: tuple[int, ...], like: jax.ShapeDtypeStruct) -> np.ndarray:
    """NaNs or zeros, to stand for an array of the aux until an evaluation has given one."""
    is_float = jnp.issubdtype(like.dtype, jnp.inexact)
    return np.full(leading + like.shape, np.nan if is_float else 0, like.dtype)
