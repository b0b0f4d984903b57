"""The loop for any Python function. It keeps each evaluation, and repeats one only under noise."""

import math
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from catcma_jax._checkpoint.search import Checkpoint
from catcma_jax._configuration.arguments import with_counts
from catcma_jax._configuration.components import is_noisy
from catcma_jax._core.outcome import Outcome
from catcma_jax._core.termination import Status, is_finished
from catcma_jax._minimize import devices, loop
from catcma_jax._minimize import search as searches
from catcma_jax._minimize.compiling import jit_with_fast_compilation
from catcma_jax._minimize.devices import Placement
from catcma_jax._minimize.loop import Beginning, Loop, Progress
from catcma_jax._minimize.objective import Objective
from catcma_jax._minimize.python.cache import EvaluationCache
from catcma_jax._minimize.python.evaluation import Job, evaluate
from catcma_jax._minimize.python.generation import BudgetTracker, PendingGeneration
from catcma_jax._minimize.python.stepper import RunSummary, Stepper, read_told_table
from catcma_jax._minimize.search import Search
from catcma_jax._minimize.stages import Stage
from catcma_jax._results import outcomes
from catcma_jax._results.front import Front
from catcma_jax._results.outcomes import OutcomeFormat
from catcma_jax._results.result import Result, Snapshot
from catcma_jax._results.state import signed
from catcma_jax._results.trials import Position, Trial, TrialLog
from catcma_jax._space.space import Space

_ONE_NUMBER = OutcomeFormat(1, 0)


class PythonLoop(Loop):
    """Evaluates each generation in Python, and pauses after it.

    Its runs learn from whole generations only. What an unfinished one has found shows in results,
    and a resumed search draws it again and finds those trials in the journal.

    The objective's own aux stays with its `Trial`. The compiled runs keep, as their aux, the
    generation and row of the incumbent's trial.
    """

    _stepper: Stepper

    def __init__(
        self,
        space: Space,
        stages: list[Stage],
        runs: int | None,
        checkpoint: Checkpoint | None,
        objective: Objective,
        executor: Executor | None,
    ) -> None:
        super().__init__(space, stages, devices.one_batch(runs), checkpoint)
        self._objective, self._executor = objective, executor
        self._budget, config = int(stages[0].history_counts[-1]), stages[0].config
        self._is_noisy = is_noisy(config)
        # With noise or a key, a point has another value each time.
        may_cache = not (self._is_noisy or objective.with_key)
        self._trackers = [
            BudgetTracker(lane, EvaluationCache(config) if may_cache else None)
            for lane in range(runs or 1)
        ]
        self._log = TrialLog(space)  # of the generations that have been told
        self._pending: dict[int, PendingGeneration] = {}  # by run
        self._from_journal: dict[Position, Trial] = {}  # of generations yet to be drawn again
        self._format: OutcomeFormat | None = None  # until an outcome has shown it

    @property
    def search(self) -> Search:
        """The runs, in NumPy."""
        return self._stepper.search()

    @search.setter
    def search(self, search: Search) -> None:
        self._stepper = Stepper(self.stage, search)

    def begin(self, beginning: Beginning) -> None:
        config = self.stage.config
        # With noise no single value reaches the target.
        self._target = np.nan if self._is_noisy else float(beginning.target)
        self._beginning = beginning
        self._no_trial = {"trial": np.full((*config.incumbent_shape, 2), -1, np.int32)}
        with devices.on_the_cpu():
            self.search = self.first_runs(beginning, self._no_trial, whole_generations=True)
        self.has_begun, run = True, self.search.run
        if not np.all(run.incumbent.has_no_fitness) and not config.constraints:
            self._format = OutcomeFormat(config.objectives, 0)
        told = np.asarray(run.generation)
        for trial in self.checkpoint.read_trials() if self.checkpoint else ():
            assert trial.outcome is not None
            self._check_format(trial.outcome)
            lane, generation, _ = trial.position
            if generation < told[lane]:
                self._trackers[lane].record(trial)
                self._log.add([trial])
            else:
                self._from_journal[trial.position] = trial
        self.save()  # before anything is evaluated, in case it cannot be written

    def advance(self, deadline: float) -> Progress:
        if not self._stepper.summaries:
            self._stepper.draw()
        while True:
            self._evaluate_and_tell(deadline)
            going_on = self._running()
            if not going_on and (going_on := self._waiting_for_next_stage()):
                with devices.on_the_cpu():
                    self.enter_next_stage()
                self._stepper.draw()
            # A pause before the journal is used up would show, or end with, less than is known.
            if not going_on or not self._is_replaying():
                return self._progress(going_on)

    def result(self, stop: Status) -> Result | Front:
        self._log_told_generations()
        snapshot, config = self._snapshot(stop, self._pending), self.stage.config
        untold = [x for generation in self._pending.values() for x in generation.evaluated()]
        by_position = {trial.position: trial for trial in untold}

        def aux_at(lane: int, generation_and_row: np.ndarray) -> object:
            if generation_and_row.ndim > 1:  # the rows of a front
                return [aux_at(lane, each) for each in generation_and_row]
            position = lane, int(generation_and_row[0]), int(generation_and_row[1])
            trial = by_position.get(position) or self._log.at(position)
            return trial.outcome.aux if trial and trial.outcome else None

        of_incumbents = np.reshape(snapshot.aux["trial"], (-1, *config.incumbent_shape, 2))
        trials = self._log.so_far(untold, [aux_at(*pair) for pair in enumerate(of_incumbents)])
        outcome_format = self._format or OutcomeFormat(config.objectives, config.constraints)
        return loop.result(snapshot, self.space, outcome_format, trials=trials)

    def save(self) -> None:
        if self.checkpoint:
            self._log_told_generations()
            self.checkpoint.config = self.stages[0].config  # whose counts may have been found since
            whole = self._snapshot(Status.RUNNING, {}) if self._pending else None
            now = self._snapshot(Status.RUNNING, self._pending)
            self.checkpoint.save(self.stage_number, self.stage.history_counts, now, whole)

    def _evaluate_and_tell(self, deadline: float) -> None:
        """Evaluate the drawn points that are new, and tell the generations that are then whole."""
        stepper, size, current, jobs = self._stepper, self.stage.config.population_size, {}, []
        for lane in self._running():
            now = stepper.summaries[lane]
            current[lane] = PendingGeneration(
                int(now.generation), stepper.points(lane), size, self._target
            )
            left, seed = self._budget - int(now.evaluations), (now.key_high, now.key_low)
            self._trackers[lane].assign_trials(current[lane], left, self._from_journal, seed)
            jobs += self._jobs(current[lane], now)
        if jobs and self.checkpoint:
            self.checkpoint.require_writable()
        self._pending |= current

        def is_needed(job: Job) -> bool:
            first = job.trials[0]
            return math.isnan(self._target) or current[first.position[0]].still_counts(first)

        evaluate(
            self._objective.fn, jobs, self._executor, self._store_outcomes, is_needed, deadline
        )
        if whole := {lane: each for lane, each in current.items() if each.is_whole()}:
            self._stepper.tell(whole)
            self._log_told_generations()

    def _log_told_generations(self) -> None:
        """Move the trials of told generations to the log. After Ctrl-C, it may be called again."""
        summaries = self._stepper.summaries
        for lane, generation in list(self._pending.items()):
            if summaries and generation.number < summaries[lane].generation:
                self._log.add(generation.new)
                del self._pending[lane]

    def _jobs(self, generation: PendingGeneration, now: RunSummary) -> list[Job]:
        """The calls of the objective that a generation still needs."""
        space, objective = self.space, self._objective
        if not (trials := generation.unevaluated()):
            return []
        rest = objective.args
        if objective.with_key:
            with devices.on_the_cpu():
                rest = objective.arguments(None, now.key)[1:]
        if objective.batched:
            points = jax.tree.map(lambda *rows: np.stack(rows), *(trial.point for trial in trials))
            return [Job(trials, (space.params(space.plain(points, (len(trials),))), *rest))]
        params = space.each_plain(generation.points, generation.size)
        return [Job([trial], (params[trial.position[2]], *rest)) for trial in trials]

    def _store_outcomes(self, job: Job, value: object) -> None:
        """Give a job's trials the outcomes in what the objective returned, and put them on disk."""
        if isinstance(value, float) and self._format == _ONE_NUMBER and not self._objective.batched:
            job.trials[0].outcome = Outcome(float(value))  # the usual case, made quick
        else:
            returned = self._objective.outcomes(value, len(job.trials))
            for outcome in returned:
                self._check_format(outcome)
            for trial, outcome in zip(job.trials, returned, strict=True):
                trial.outcome = outcome
        if self.checkpoint:
            self.checkpoint.add_trials(job.trials)

    def _check_format(self, outcome: Outcome) -> None:
        """Refuse an outcome unlike those before. The first with a value sets the format."""
        if outcomes.is_bare_failure(outcome):
            return
        own, config = OutcomeFormat.of(outcome), self.stage.config
        if self._format is not None:
            self._format.check(own, "before that")
            return
        self._objective.check_declared_counts(own)
        if (own.objectives, own.constraints) != (config.objectives, config.constraints):
            self._rebuild_runs(own)
        self._format = own

    def _rebuild_runs(self, counts: OutcomeFormat) -> None:
        """Make the runs again, now that the numbers of objectives and constraints are known.

        Every evaluation so far has failed, so they have learned nothing and their draws stay valid.
        """
        stages = [
            stage.replace(config=with_counts(stage.config, counts.objectives, counts.constraints))
            for stage in self.stages
        ]
        stage = stages[self.stage_number]
        with devices.on_the_cpu():
            new = loop.new_runs(self.placement, stage, self._beginning, self._no_trial)
        names = "generation", "evaluations", "key", "is_start_pending"
        kept = {name: x for name, x in vars(self.search.run).items() if name in names}
        stepper = Stepper(stage, new.replace(run=new.run.replace(**kept)))
        stepper.take_draws_of(self._stepper)
        self.stages, self._stepper = stages, stepper

    def _snapshot(self, stop: Status, pending: dict[int, PendingGeneration]) -> Snapshot:
        """The runs in NumPy, with what these unfinished generations have found so far."""
        is_exhausted = [tracker.is_space_exhausted for tracker in self._trackers]
        stops = np.where(is_exhausted, Status.CONVERGED, stop).astype(np.int32)
        table = self._stepper.told_table(pending) if pending else None
        flags = stops, np.bool_(self.has_next_stage)
        with devices.on_the_cpu():
            snapshot = _finish(self.placement, self.stage, self.search, table, *flags)
        snapshot = jax.tree.map(lambda x: np.asarray(x)[()], snapshot)
        return snapshot._replace(state=signed(snapshot.state, self.space, self.stage.config))

    def _running(self) -> list[int]:
        """The runs that take another generation in this stage."""
        return [lane for lane, status in self._statuses() if status == Status.RUNNING]

    def _waiting_for_next_stage(self) -> list[int]:
        statuses = self._statuses() if self.has_next_stage else []
        return [lane for lane, status in statuses if is_finished(status)]

    def _statuses(self) -> list[tuple[int, Any]]:
        """Each run and its status, unless it has an unfinished generation or no point left."""
        return [
            (tracker.lane, summary.status)
            for tracker, summary in zip(self._trackers, self._stepper.summaries, strict=True)
            if not (tracker.is_space_exhausted or tracker.lane in self._pending)
        ]

    def _is_replaying(self) -> bool:
        """Whether the journal has trials that a run which goes on has yet to draw again."""
        going_on = {*self._running(), *self._waiting_for_next_stage()} if self._from_journal else ()
        return any(lane in going_on for lane, _, _ in self._from_journal)

    def _progress(self, going_on: list[int]) -> Progress:
        summaries = self._stepper.summaries
        spent, values = [x.evaluations for x in summaries], [x.best for x in summaries]
        for lane, generation in self._pending.items():
            spent[lane] += len(evaluated := generation.evaluated())
            values += [] if self._is_noisy else [trial.feasible_fitness for trial in evaluated]
        best = min((x for x in values if not math.isnan(x)), default=math.nan)
        least = min((spent[lane] for lane in going_on), default=max(spent))
        return Progress(not going_on, least, best)


@jit_with_fast_compilation
def _finish(
    placement: Placement, stage: Stage, search: Search, table: jax.Array | None, *flags: jax.Array
) -> Snapshot:
    """`loop.snapshot`, after the incumbents have seen a told table's partial generations."""
    if table is not None:
        told = read_told_table(stage.config, table)
        search = searches.preview(stage, search, told.draw.points, told.outcomes, told.cost)
    return loop.snapshot(placement, stage, search, *flags)
