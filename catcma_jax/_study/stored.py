"""A ledger in a checkpoint: opening it, following what others add to it, and saving it."""

from collections.abc import Iterable

import numpy as np

from catcma_jax._checkpoint.journal import JournalIndex
from catcma_jax._checkpoint.search import Checkpoint, StoredSearch
from catcma_jax._core.termination import Status
from catcma_jax._results.trials import TrialRecord
from catcma_jax._study import results
from catcma_jax._study.cache import KEY_BYTES
from catcma_jax._study.ledger import Ledger
from catcma_jax._study.plan import Plan
from catcma_jax._study.runs import no_lines

# A save is overdue after so many lines, plus this share of all. Opening has to replay them.
_MOST_UNSAVED_LINES, _MOST_UNSAVED_SHARE = 128, 0.01


def open_ledger(plan: Plan, checkpoint: Checkpoint | None) -> Ledger:
    """A new ledger, or the one in a checkpoint, with the plan's known trials."""
    ledger = StoredLedger(plan, checkpoint) if checkpoint else Ledger(plan)
    ledger.add_known()
    if checkpoint and checkpoint.is_read_only:
        ledger.unwritten = []
    ledger.flush()
    return ledger


class StoredLedger(Ledger):
    """Opens from a checkpoint's last save, and reads earlier trials only once they are needed.

    Call its methods under the checkpoint's lock.
    """

    checkpoint: Checkpoint

    def __init__(self, plan: Plan, checkpoint: Checkpoint) -> None:
        first = plan.stages[0]
        stored = checkpoint.resume(first.history_counts, len(plan.stages), no_lines(first.config))
        super().__init__(plan, stored)
        self.checkpoint = checkpoint
        self._unread_lines = stored.lines if stored else 0
        self._open_lines: set[int] = set()  # of those, the ones that have been read
        if stored:
            self._resume(stored)
        else:
            self.save()  # before anything is evaluated, in case it cannot be written

    def catch_up(self) -> None:
        """Act on what others have added to the journal."""
        self._replay(self.checkpoint.journal.read())

    def load_earlier_trials(self) -> None:
        if not self._unread_lines:
            return
        for trial in self.checkpoint.earlier_trials(self._unread_lines):
            if trial.outcome and trial.original is None and trial.line not in self._open_lines:
                trial.outcome = self.formats.adopt(trial, trial.outcome)
                self._keep(trial)
                self.log.release([trial])
        self._unread_lines = 0

    @property
    def is_save_overdue(self) -> bool:
        """Whether so much has happened since the last save that opening would be slow."""
        most = _MOST_UNSAVED_LINES + _MOST_UNSAVED_SHARE * self._next_line
        return self._next_line - self.checkpoint.saved_lines > most

    def save(self) -> None:
        """Write the runs to the checkpoint, unless that is read-only."""
        if self.checkpoint.is_read_only:
            return
        self.flush()
        now = results.snapshot(self, Status.RUNNING)
        has_arrivals = any(run.arrived for run in self.by_run)
        whole = self.runs.snapshot(np.asarray(now.status), {}) if has_arrivals else None
        first = self.runs.stages[0]
        stage = self.runs.stage_number
        self.checkpoint.save(first.config, stage, first.history_counts, now, whole, self._index())

    def _index(self) -> JournalIndex:
        trials = [x for run in self.by_run for x in (*run.pending.values(), *run.arrived)]
        counters = [
            {"idle": run.idle, "first_drawn_in": run.first_drawn_in, "search_began": began}
            for run, began in zip(self.by_run, self.runs.search_began, strict=True)
        ]
        entries = self.by_run[0].cache.entries
        keys = b"".join(key for key, x in entries.items() if x is None or x.outcome)
        return JournalIndex(
            open_lines=sorted(x.line for x in trials if x.line is not None),
            format_line=self.formats.example.line if self.formats.example else None,
            next_number=self.next_number,
            counters=counters,
            cache_keys=None if self.plan.runs else np.frombuffer(keys, np.uint8),
        )

    def _resume(self, stored: StoredSearch) -> None:
        index = stored.journal_index
        assert index is not None
        self._open_lines = set(index.open_lines)
        self.next_number = index.next_number
        for run, counters in zip(self.by_run, index.counters, strict=True):
            run.told = int(np.ravel(stored.run.generation)[run.lane])
            run.spent = int(np.ravel(stored.run.evaluations)[run.lane])
            run.idle = counters["idle"]
            run.first_drawn_in = counters["first_drawn_in"]
            self.runs.search_began[run.lane] = counters["search_began"]
        if index.cache_keys is None:
            self.load_earlier_trials()
        else:
            keys = index.cache_keys.view(f"V{KEY_BYTES}").tolist()
            self.by_run[0].cache.entries = dict.fromkeys(keys)

        wanted = {*index.open_lines, index.format_line}
        journal = self.checkpoint.journal
        trials = list(journal.read(stored.lines, lambda x: x >= stored.lines or x in wanted))
        for trial in trials:
            if trial.line == index.format_line and trial.outcome:
                self.formats.adopt(trial, trial.outcome)
        self.formats.has_changed = False  # the saved runs were made for that format
        if not np.all(stored.run.incumbent.has_no_fitness):
            counts = {"objectives": self.config.objectives, "constraints": self.config.constraints}
            self.formats.declared = counts
        is_closed = index.format_line not in self._open_lines
        trials = [x for x in trials if not (is_closed and x.line == index.format_line)]
        if self.plan.where:
            self.checkpoint.check_legal(trials, self.plan.where)
        self._replay(trials)
        self.checkpoint.check_budget(max(run.spent for run in self.by_run), self._budget)

    def _replay(self, trials: Iterable[TrialRecord]) -> None:
        for trial in trials:
            trial.outcome = trial.outcome and self.formats.adopt(trial, trial.outcome)
            self._take(trial)
        self._next_line = self.checkpoint.journal.lines
