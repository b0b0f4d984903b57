"""`Study`: a search that gives out one trial at a time, and takes their results in any order."""

import contextlib
import dataclasses
import os
import threading
from collections.abc import Iterator
from typing import Any

import chex

from catcma_jax import _checks, _interrupts
from catcma_jax._checkpoint import storage
from catcma_jax._checkpoint.lock import WriteLock
from catcma_jax._checkpoint.search import Checkpoint, stored_settings
from catcma_jax._configuration import regions
from catcma_jax._configuration.arguments import check_names
from catcma_jax._configuration.default_surrogate import Budget
from catcma_jax._core.termination import Status
from catcma_jax._legality.predicates import Where
from catcma_jax._pareto.config import MOST_OBJECTIVES
from catcma_jax._results.front import Front
from catcma_jax._results.outcomes import plain_outcome
from catcma_jax._results.result import Result
from catcma_jax._results.trials import TrialRecord
from catcma_jax._search.devices import on_the_cpu
from catcma_jax._search.runs import InitialValues
from catcma_jax._search.stages import MOST_EVALUATIONS
from catcma_jax._study import known as known_trials
from catcma_jax._study import plan, results
from catcma_jax._study.ledger import Ledger
from catcma_jax._study.measured import with_params
from catcma_jax._study.plan import Plan
from catcma_jax._study.stored import StoredLedger, open_ledger


@dataclasses.dataclass(frozen=True)
class Trial:
    """A point that a `Study` has asked for. Two trials are equal if their numbers are.

    Attributes:
        number: Its place among the study's trials, from 0. It never changes.
        params: The point, as plain values in the containers of the space.
    """

    number: int
    params: Any = dataclasses.field(compare=False)


class Study:
    """A search whose evaluations you make yourself, whenever and wherever you like.

    Threads may share a study, and processes a checkpoint. It computes in float64 on the CPU.

    Args:
        space: A pytree of variables, as in `minimize`.
        key: A typed key, a legacy key or an integer seed.
        checkpoint: A directory that keeps the study. What is there is opened, even if
            `minimize(jit=False)` left it.
        objectives: How many numbers each value has. With several, the result is a `Front`.
        start: A point to centre the search on and to ask for first.
        earlier: Evaluations that show where to begin, as in `minimize`.
        known: Evaluations of this same objective, as in `minimize`.
        where: Any Python function that says which points are legal, as in `minimize`.
        **optimiser_arguments: Those of `CatCMA`, or of `ParetoCatCMA`. By default a small space
            has a `surrogate` for its first 2,000 trials, or 500 with noise.
    """

    def __init__(
        self,
        space: Any,
        *,
        key: chex.PRNGKey | int,
        checkpoint: str | os.PathLike[str] | None = None,
        objectives: int = 1,
        start: Any = None,
        earlier: Any = None,
        known: Any = None,
        where: Where | None = None,
        **optimiser_arguments: Any,
    ) -> None:
        count = _checks.whole_number("objectives", objectives, 1, MOST_OBJECTIVES)
        self._is_multi_objective = count > 1
        self._arguments = optimiser_arguments | ({"objectives": count} if count > 1 else {})
        check_names("Study", self._arguments, self._is_multi_objective)
        self._variables = space
        self._where = regions.in_the_present_precision(regions.checked(where))
        self._root = None if checkpoint is None else storage.directory(checkpoint)
        self._file_lock = WriteLock(self._root, others_wait=True) if self._root else None
        self._thread_lock = threading.Lock()
        self._caller: int | None = None  # the thread that has that lock
        with on_the_cpu():
            checked, config = plan.configured(
                space, self._arguments, count > 1, Budget(1), None, None
            )
            config, wrapped = regions.with_python_region(checked, config, self._where)
            given = known_trials.read_known(checked, config, known, wrapped)
            self._known = known_trials.as_trials(config, known, given)
            self._initial = InitialValues.of(checked, key, start, earlier, given)
        self._ledger: Ledger | None = None
        with self._turn():
            self._known = []  # they are in the ledger now

    def ask(self) -> Trial:
        """A new trial, whatever is still pending. With a checkpoint, it is on disk by then.

        Raises:
            ValueError: If there is no point left to ask for.
        """
        with self._turn() as ledger:
            run = ledger.by_run[0]
            told = run.told
            ledger.learn()
            if isinstance(ledger, StoredLedger) and run.told > told and ledger.checkpoint.is_due():
                ledger.save()
            if trial := ledger.ask(run, journal_now=True):
                return _shown(ledger, trial)
            if run.has_every_point:
                raise ValueError(
                    "No point is left: every one that can be found has a trial already."
                )
            raise ValueError(f"The search has ended as {Status(int(ledger.status(run))).name}.")

    def tell(self, trial: Trial | int, value: Any, params: Any = None) -> None:
        """Give the result of a pending trial. With a checkpoint, it is on disk when this returns.

        Args:
            trial: A `Trial`, or its number.
            value: A number, one for each objective, or an `Outcome`. NaN is a failure.
            params: What was really evaluated, if that differs. A dict may leave out the variables
                that were as asked, and a real may lie a little outside its bounds.

        Raises:
            ValueError: If the trial is not pending, or the value or the params do not suit the
                study. The study then stays as it was.
        """
        number = trial.number if isinstance(trial, Trial) else trial
        number = _checks.whole_number("A trial's number", number, 0, MOST_EVALUATIONS)
        with self._turn() as ledger:
            if (record := ledger.by_run[0].pending.get(number)) is None:
                cause = "been told already" if number < ledger.next_number else "not been asked for"
                raise ValueError(f"Trial {number} has {cause}.")
            if params is not None:
                record = with_params(ledger.plan.space, ledger.config, record, params)
            self._tell(ledger, record, value)

    def add(self, params: Any, value: Any) -> None:
        """Give an evaluation that was never asked for, as to `tell`. It gets the next number."""
        with self._turn() as ledger:
            record = TrialRecord(None, 0, None, drawn_in=ledger.next_generation(ledger.by_run[0]))
            self._tell(ledger, with_params(ledger.plan.space, ledger.config, record, params), value)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for and not told, oldest first."""
        with self._turn() as ledger:
            return [_shown(ledger, trial) for trial in ledger.by_run[0].pending.values()]

    @property
    def result(self) -> Result | Front:
        """The best so far. Each row of its `trials` also has the trial's `number`."""
        with self._turn() as ledger:
            return results.result(ledger, Status.RUNNING, is_timed=False, is_numbered=True)

    def _tell(self, ledger: Ledger, record: TrialRecord, value: object) -> None:
        assert record.codes is not None
        if ledger.plan.where and not ledger.plan.where.is_legal(record.codes):
            raise ValueError("where refuses this point, so it cannot be a trial.")
        ledger.tell([record], [plain_outcome(value, self._is_multi_objective)])
        if isinstance(ledger, StoredLedger) and ledger.is_save_overdue:
            ledger.learn()
            ledger.save()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[Ledger]:
        """The ledger for this call alone, with all that others have added to its journal."""
        if self._caller == threading.get_ident():
            raise RuntimeError("A signal's handler cannot use the Study whose call it interrupted.")
        with _interrupts.held(), self._thread_lock, contextlib.ExitStack() as stack:
            self._caller = threading.get_ident()
            stack.callback(setattr, self, "_caller", None)
            stack.enter_context(self._file_lock or contextlib.nullcontext())
            ledger, self._ledger = self._ledger, None
            if ledger is None:
                ledger = self._open()
            elif isinstance(ledger, StoredLedger):
                ledger.catch_up()  # it takes each new line as it would take a record of its own
            try:
                yield ledger
            finally:
                # If it knows more than the journal does, the next call opens the checkpoint again.
                self._ledger = None if ledger.unwritten else ledger

    @on_the_cpu()
    def _open(self) -> Ledger:
        root, arguments, is_multi = self._root, self._arguments, self._is_multi_objective
        stored = stored_settings(root) if root else {}
        restarts: Any = stored.get("restarts", None if is_multi else "auto")
        space, config = plan.configured(
            self._variables, arguments, is_multi, Budget(1), restarts, root
        )
        config, where = regions.with_python_region(space, config, self._where)
        new = Plan.without_budget(space, config, self._initial, restarts, arguments)
        new = new._replace(known=self._known, where=where)
        settings = {"runs": None, "restarts": restarts}
        lock = self._file_lock
        checkpoint = Checkpoint(lock, space, config, settings, new.initial.key) if lock else None
        return open_ledger(new, checkpoint)


def _shown(ledger: Ledger, trial: TrialRecord) -> Trial:
    space = ledger.plan.space
    assert trial.number is not None and trial.codes is not None
    return Trial(trial.number, space.each_plain(space.unflattened(trial.codes[None]), 1)[0])
