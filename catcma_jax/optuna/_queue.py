"""The finished trials of a study that have yet to be told, and the generations that they make.

Trials that run side by side are treated as `minimize` treats the results of `workers`. Their times
of starting and finishing show which generation drew each, and so how late it is.
"""

import bisect
import collections
import datetime
from typing import NamedTuple

from catcma_jax import Outcome
from catcma_jax._minimize.python.arrivals import GenerationCount
from catcma_jax.optuna._encoding import Code
from catcma_jax.optuna._history import History

Codes = dict[int, Code]  # by the index of the parameter among the searched ones


class FinishedTrial(NamedTuple):
    """What the search needs of a finished trial.

    Attributes:
        codes: Those of the searched parameters that it has.
        outcome: Its fitness and constraint values.
        finish_order: 1 for the study's first trial to finish, 2 for the second, and so on.
        number: Optuna's number for it, which gives the order in which trials started.
        started: When it did, and `finished` when it finished.
    """

    codes: Codes
    outcome: Outcome
    finish_order: int
    number: int
    started: datetime.datetime
    finished: datetime.datetime


class TrialQueue:
    """Sorts trials, in the order that they finished, into generations of `size`.

    Attributes:
        waiting: Those that it has yet to sort. The caller appends to it.
        rows: Those of the next generation so far.
        count: How many generations have been told, and when the present search began.
        last_told: The highest `finish_order` that the run has taken in.
    """

    def __init__(self, size: int) -> None:
        self.waiting: collections.deque[FinishedTrial] = collections.deque()
        self.rows: list[FinishedTrial] = []
        self.count, self.last_told, self._size = GenerationCount(), 0, size
        self._told_at: list[datetime.datetime] = []  # when each generation's last trial finished

    @property
    def is_generation_whole(self) -> bool:
        """Whether `rows` can be told."""
        return len(self.rows) == self._size

    def fill_rows(self) -> list[FinishedTrial]:
        """Move waiting trials to `rows` until that is whole. Returns those that take no row."""
        others: list[FinishedTrial] = []
        while self.waiting and not self.is_generation_whole:
            trial = self.waiting.popleft()
            (self.rows if self.count.takes_row(self._drawn_in(trial)) else others).append(trial)
        return others

    def delay(self) -> float:
        """That of the generation in `rows`."""
        return self.count.delay(list(map(self._drawn_in, self.rows)))

    def mark_told(self) -> None:
        """Take note that the run has been told `rows`, and begin the next generation."""
        self._told_at.append(max([self.rows[-1].finished, *self._told_at[-1:]]))
        self.last_told, self.rows = self.rows[-1].finish_order, []
        self.count.told += 1

    def started_before_last_tell(self, history: History) -> int:
        """How many of the study's trials had started when the last generation was told."""
        count = self.last_told
        for trial in history.finished[count:] + history.unfinished if self._told_at else ():
            count += trial.datetime_start is not None and trial.datetime_start < self._told_at[-1]
        return count

    def _drawn_in(self, trial: FinishedTrial) -> int:
        """How many generations had been told when a trial started."""
        return bisect.bisect_right(self._told_at, trial.started)
