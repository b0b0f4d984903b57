"""The one mechanism for trials: asking, telling and learning.

Whatever happens to a trial is a `TrialRecord`, which `_take` acts on and `flush` appends to the
journal. The state follows from those records in their order, so reading them has the same effect.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from catcma_jax._checkpoint.search import Checkpoint, StoredSearch
from catcma_jax._configuration.components import has_surrogate, is_noisy
from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Outcome
from catcma_jax._core.termination import Status, is_finished
from catcma_jax._results.trials import TrialLog, TrialRecord
from catcma_jax._study import known
from catcma_jax._study.arrivals import RunTrials
from catcma_jax._study.cache import EvaluationCache
from catcma_jax._study.formats import Formats
from catcma_jax._study.plan import Plan
from catcma_jax._study.runs import Runs
from catcma_jax._study.steps import TrialsByRun


class Ledger:
    """The trials of a search, and the runs that learn from them.

    Call its methods under `_interrupts.held`. `StoredLedger` is the one with a checkpoint.
    A `Study` has one run, and `minimize` may have several. A run's `lane` is its index.

    Attributes:
        plan: What the search is to be.
        checkpoint: Where it is kept, if anywhere.
        runs: The optimiser's state.
        by_run: For each run, the trials that it has yet to learn from.
        formats: What its outcomes consist of.
        log: The finished trials. Call `load_earlier_trials` first, to have them all.
        next_number: The number that the next trial gets.
        unwritten: The records that are not in the journal yet.
    """

    def __init__(self, plan: Plan, stored: StoredSearch | None = None) -> None:
        config = plan.stages[0].config
        self.plan = plan
        self.checkpoint: Checkpoint | None = None
        self.runs = Runs(plan.stages, plan.runs, plan.initial, stored)
        may_cache = not (is_noisy(config) or plan.with_key)
        # With noise no single value reaches the target.
        target = math.nan if is_noisy(config) else float(plan.initial.target)
        self.by_run = [
            RunTrials(lane, EvaluationCache(plan.space, config, may_cache, plan.where), target)
            for lane in range(plan.runs or 1)
        ]
        self.formats = Formats(config, plan.declared)
        self.log = TrialLog(plan.space)
        self.unwritten: list[TrialRecord] = []
        self._budget = int(plan.stages[0].history_counts[-1])
        self._next_line = 0
        self.next_number = 0
        self._known: list[TrialRecord] = []
        self._known_to_show: list[
            TrialRecord
        ] = []  # the known trials that the runs have yet to see
        self._may_learn = False

    @property
    def config(self) -> Config:
        """That of the runs as they are now."""
        return self.runs.stage.config

    def ask(self, run: RunTrials, journal_now: bool) -> TrialRecord | None:
        """A new trial, whatever is still pending; or `None` if the run can take no more.

        With `journal_now` it is in the journal at once, and otherwise only once it is told.
        """
        self.learn()
        while self.can_ask(run):
            if trial := self._use_draw(run, keeps_place=False):
                if journal_now:
                    self._record([trial])
                    self.flush()
                return trial
            self.learn()
        return None

    def ask_generation(self, run: RunTrials) -> list[TrialRecord]:
        """The new trials that a run's generation lacks. They are in the journal once told."""
        trials: list[TrialRecord] = []
        room = self._room(run)
        for _ in range(run.free_rows(self.runs)):
            if len(trials) < room and (trial := self._use_draw(run, keeps_place=True)):
                trials.append(trial)
        return trials

    def tell(self, trials: Sequence[TrialRecord], outcomes: Sequence[Outcome]) -> None:
        """Record the plain outcomes of one run's trials. The runs see them at the next `learn`.

        A trial without a number is one that was never asked for, and gets the next.

        Raises:
            FormatError: If an outcome is unlike those before. No trial is then told.
        """
        run = self.by_run[trials[0].run]
        outcomes = list(map(self.formats.adopt, trials, outcomes))
        for trial, outcome in zip(trials, outcomes, strict=True):
            trial.number = self.next_number if trial.number is None else trial.number
            trial.outcome = outcome
            trial.generation = trial.drawn_in if trial.keeps_place else self.next_generation(run)
        self._record(trials)
        if run.waiting_repeats:
            self._record(run.finished_repeats(self.load_earlier_trials))
        self.flush()

    def add_known(self) -> None:
        """Take in the plan's known trials, but for those that it has already."""
        if self.plan.known:
            self.load_earlier_trials()
            new = known.without(self.log.values(), self.plan.known, self.by_run[0].cache)
            for trial in new:
                trial.outcome = trial.outcome and self.formats.adopt(trial, trial.outcome)
            self._record(new)

    def flush(self) -> None:
        """Append what is `unwritten` to the journal."""
        if self.unwritten and self.checkpoint:
            self.checkpoint.require_writable()
            self.checkpoint.journal.append(self.unwritten)
            self.unwritten = []

    def load_earlier_trials(self) -> None:
        """Add the trials from before the last save to the `log`, if there is a checkpoint."""

    def learn(self) -> None:
        """Update the runs with each whole generation, and enter the next stage if it is time."""
        self.show_known()
        while self._may_learn:
            has_moved = self._step()
            most = max(len(run.arrived) for run in self.by_run)
            self._may_learn = has_moved and most >= self.runs.size
        if self.waiting_runs() and not any(map(self.can_ask, self.by_run)):
            self.runs.enter_next_stage()
            self._draw_anew()
            self._may_learn = True
            self.learn()

    def show_known(self) -> None:
        """Bring the runs up to date with the format of outcomes, and with the known trials."""
        if self.formats.has_changed:
            self.load_earlier_trials()
            self.runs.rebuild(self.formats.current)
            self.formats.has_changed = False
            self._known_to_show = list(self._known)
            for trial in self._known + [x for run in self.by_run for x in run.arrived]:
                trial.outcome = trial.outcome and self.formats.adopt(trial, trial.outcome)
            self._draw_anew()
        if self._known_to_show:
            taught: list[TrialRecord] = []
            others = self._known_to_show
            if has_surrogate(self.config):
                taught, others = known.for_a_surrogate(others)
            for trials, teaches in (others, False), (taught, True):
                self.runs.steps.offer({run.lane: trials for run in self.by_run}, teaches)
            self._known_to_show = []
            self._draw_anew()

    def can_ask(self, run: RunTrials) -> bool:
        """Whether a run takes another trial in this stage."""
        return self._room(run) > 0 and not run.first_at_target

    def next_generation(self, run: RunTrials) -> int:
        """The generation that a run's next result belongs to, though earlier ones may be untold."""
        return run.told + len(run.arrived) // self.runs.size

    def waiting_runs(self) -> list[RunTrials]:
        """The runs that have finished this stage, and wait for a larger population."""
        return [
            run
            for run in (self.by_run if self.runs.has_next_stage else ())
            if is_finished(self.status(run)) and not (run.has_every_point or run.first_at_target)  # type: ignore[arg-type]
        ]

    def status(self, run: RunTrials) -> float:
        """The `Status` of a run, after the last generation that it has learned from."""
        return self.runs.steps.summaries[run.lane].status

    def _room(self, run: RunTrials) -> int:
        """How many more trials a run's budget allows, if it can take any."""
        is_running = self.status(run) == Status.RUNNING and not run.has_every_point
        return self._budget - run.spent - run.in_flight if is_running else 0

    def _use_draw(self, run: RunTrials, keeps_place: bool) -> TrialRecord | None:
        """A new pending trial for a run's next draw; or `None` for a repeat, or if none is left.

        If it `keeps_place`, it will count in the order of drawing, and not in that of arriving.
        """
        if trial := run.next_draw(self.runs, keeps_place, self._first_points):
            trial.number = self.next_number
            self.next_number += 1
            run.add(trial)
        else:
            self._record(run.finished_repeats(self.load_earlier_trials))
        return trial

    def _record(self, trials: Sequence[TrialRecord]) -> None:
        """Act on records as the journal's next lines. `flush` puts them on the disk."""
        for trial in trials:
            trial.line = self._next_line
            self._next_line += 1
            self._take(trial)
        if self.checkpoint:
            self.unwritten += trials

    def _take(self, trial: TrialRecord) -> None:
        """Act on a record, whether it is new or was read from the journal."""
        if trial.is_known:
            self._keep(trial)
            self._known_to_show.append(trial)
            return
        run = self.by_run[trial.run]
        run.add(trial)
        if trial.number is not None and trial.number >= self.next_number:
            self.next_number = trial.number + 1
        if trial.outcome is not None:
            self._may_learn |= len(run.arrived) >= self.runs.size
            if trial.original is None:
                self.log.add(trial)

    def _keep(self, trial: TrialRecord) -> None:
        """Put a finished trial in the log and the caches, but in no future generation."""
        self.log.add(trial)
        self._known += [trial] * trial.is_known
        for run in self.by_run if trial.is_known else [self.by_run[trial.run]]:
            run.cache.add(trial)

    def _step(self) -> bool:
        """Let the runs learn from what `RunTrials.next_rows` gives. Returns whether any did."""
        generations: TrialsByRun = {}
        stale: TrialsByRun = {}  # drawn before a restart, and so only offered to the incumbent
        for run in self.by_run:
            if self.status(run) == Status.RUNNING:
                rows, is_generation = run.next_rows(self.runs)
                if rows:
                    (generations if is_generation else stale)[run.lane] = rows
        if stale:
            self.runs.steps.offer(stale, teaches=False)
        elif generations:
            self.runs.steps.tell(generations)
        for lane, rows in (stale or generations).items():
            self.by_run[lane].mark_learned(rows, is_generation=not stale)
            self.log.release(rows)
        told = self.by_run[0].told * self.runs.size
        if told >= self.plan.surrogate_until and has_surrogate(self.config):
            self.runs.drop_surrogate()
        return bool(stale or generations)

    def _draw_anew(self) -> None:
        for run in self.by_run:
            run.draw_anew()

    def _first_points(self, run: RunTrials) -> list[np.ndarray]:
        """The flat codes that take the place of the first ones that a run draws."""
        return self.runs.start(run.lane) + self._with_untried_choices

    @functools.cached_property
    def _with_untried_choices(self) -> list[np.ndarray]:
        self.load_earlier_trials()
        points = known.with_unseen_choices(self.plan.space, self.config, self._known)
        return list(filter(self.plan.where.is_legal, points)) if self.plan.where else points
