"""One run's trials, from when they are drawn until the run has learned from them.

A generation is the next λ results to arrive, whichever distributions drew their points. It is told
with its delay, for which `_core/delay.py` corrects. If each generation is finished before the next
is begun, that is plain CatCMA.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from catcma_jax._results.trials import TrialRecord
from catcma_jax._study.cache import EvaluationCache
from catcma_jax._study.runs import Runs

# Repeated points are free, and a run needs a few to see that it has converged. After so many
# generations of nothing else, those in the second half of the next are exchanged for new points.
_MOST_GENERATIONS_OF_REPEATS = 20
_FIRST_GENERATIONS = 3  # in which a start and unseen choices may take the place of draws
_LOST_AFTER = 20  # generations, after which repeats no longer wait for a pending trial
_BATCHES_TO_SKIP = 2  # of repeats that cannot take a row, before one of them is mutated instead


@dataclasses.dataclass(eq=False)
class RunTrials:
    """The trials that one run has yet to learn from.

    Attributes:
        lane: The run's number.
        cache: All its trials, by point.
        target: The value at which it stops, or NaN.
        told: How many generations it has been told.
        spent: How many of its trials that were paid for have finished.
        idle: How many generations in a row have had nothing but repeats.
        first_drawn_in: The generation in which it first drew, or `None` until it has.
        pending: Those that were asked for and have no outcome, by number, oldest first.
        inherited: How many of those a `Study` gave out before `minimize` opened its checkpoint.
        waiting_repeats: This generation's draws of points whose trials are still pending.
        arrived: The finished ones, in the order that they arrived.
        first_at_target: The first of those that reaches the target, if any does.
        has_no_new_point: Whether it has looked for a point without a trial, and found none.
    """

    lane: int
    cache: EvaluationCache
    target: float
    told: int = 0
    spent: int = 0
    idle: int = 0
    first_drawn_in: int | None = None
    pending: dict[int | None, TrialRecord] = dataclasses.field(default_factory=dict)
    inherited: int = 0
    waiting_repeats: list[TrialRecord] = dataclasses.field(default_factory=list)
    arrived: list[TrialRecord] = dataclasses.field(default_factory=list)
    first_at_target: TrialRecord | None = None
    has_no_new_point: bool = False

    def __post_init__(self) -> None:
        self._used: set[tuple[int, int | None]] = set()  # draws, by generation and place
        self._unused: Iterator[TrialRecord] | None = None

    @property
    def in_flight(self) -> int:
        """How many pending trials will count towards the budget."""
        return len(self.pending) - self.inherited

    @property
    def has_every_point(self) -> bool:
        """Whether every point of the space has a trial, as far as it can find any."""
        return self.has_no_new_point or self.cache.is_full

    def add(self, trial: TrialRecord) -> None:
        """Take in a trial that has been asked for, or has finished."""
        if (asked := self.pending.pop(trial.number, None)) is not trial:
            if asked:
                self.cache.remove(asked)  # another point may have been evaluated in its place
            if trial.original is None:
                self.cache.add(trial)
            self._used.add((trial.drawn_in, trial.draw))
            if self.first_drawn_in is None and trial.draw is not None:
                self.first_drawn_in = trial.drawn_in
        if trial.outcome is None:
            self.pending[trial.number] = trial
            return
        self.arrived.append(trial)
        self.spent += trial.original is None
        has_target = not math.isnan(self.target)
        if has_target and trial.feasible_fitness <= self.target and self.counts(trial):
            self.first_at_target = trial

    def counts(self, trial: TrialRecord) -> bool:
        """Whether a trial still counts. In a whole generation, none does after one at the target.

        The result is then the same in whatever order the evaluations finish.
        """
        first = self.first_at_target
        if first is None or not (first.keeps_place and trial.keeps_place):
            return True
        return (trial.drawn_in, trial.draw) <= (first.drawn_in, first.draw)

    def free_rows(self, runs: Runs) -> int:
        """How many more results that would count its generation needs."""
        rows = [x for x in self.arrived if x.drawn_in >= runs.search_began[self.lane]]
        if (first := self.first_at_target) is None:
            return runs.size - len(rows)
        return (first.draw or 0) + 1 - sum(map(self.counts, rows)) if first.keeps_place else 0

    def next_rows(self, runs: Runs) -> tuple[list[TrialRecord], bool]:
        """What the run should learn from next, if anything, and whether that is a generation.

        A trial that was drawn before the present search began would pull that search back. So it
        takes no row, and is only offered to the incumbent, just before the next generation is told.
        """
        size = runs.size
        began = runs.search_began[self.lane]
        rows = [x for x in self.arrived if x.drawn_in >= began][:size]
        if len(rows) < size or self.first_at_target in rows:
            return [], False
        before = self.arrived[: self.arrived.index(rows[-1])]
        if len(before) >= size:
            return [x for x in before if x.drawn_in < began], False
        # A row's place gives it its sample, and with several objectives its member run.
        return sorted(rows, key=lambda x: (x.draw or 0) % size), True

    def mark_learned(self, trials: list[TrialRecord], is_generation: bool) -> None:
        """Take note that the run has learned from what `next_rows` gave."""
        learned = set(trials)
        self.arrived = [x for x in self.arrived if x not in learned]
        self.draw_anew()
        if is_generation:
            self.told += 1
            self.idle = self.idle + 1 if all(x.is_free for x in trials) else 0
            self._used = {draw for draw in self._used if draw[0] >= self.told}

    def draw_anew(self) -> None:
        """Take note that the run's distribution may have changed."""
        self._unused = None
        self.waiting_repeats = []

    def next_draw(
        self,
        runs: Runs,
        keeps_place: bool,
        first_points: Callable[["RunTrials"], list[np.ndarray]],
    ) -> TrialRecord | None:
        """A trial for the next point of the run's distribution that has none.

        It is `None` if the space is used up, or if a repeat comes first. That joins the
        `waiting_repeats`, to take its row for free. But while earlier generations are still being
        evaluated, repeats are passed over, since they would outrun those.

        Args:
            runs: The search's.
            keeps_place: As in `TrialRecord`.
            first_points: Gives a run's points that take the place of the first ones that it draws.
        """
        size = runs.size
        if self._unused is None:
            age = 0 if self.first_drawn_in is None else self.told - self.first_drawn_in
            first = first_points(self)[age * size :] if age < _FIRST_GENERATIONS else []
            self._unused = self._draws(runs, first[:size])
        for _ in range(_BATCHES_TO_SKIP * size):
            try:
                trial = next(self._unused)
            except BaseException:  # which has ended the generator
                self._unused = None
                raise
            trial.keeps_place = keeps_place
            if trial.cache_key not in self.cache.entries:
                return trial
            assert trial.draw is not None
            ages = (self.told - x.drawn_in for x in self.pending.values())
            if trial.draw < size and (keeps_place or not any(0 < x <= _LOST_AFTER for x in ages)):
                if self.idle < _MOST_GENERATIONS_OF_REPEATS or trial.draw < size // 2:
                    self.waiting_repeats.append(trial)
                    return None
                break
        rng = np.random.default_rng([*map(int, trial.objective_key), trial.draw or 0])
        trial.codes = self.cache.new_point_near(trial.codes, rng)  # type: ignore[arg-type]
        trial.cache_key = None
        self.has_no_new_point = trial.codes is None
        return None if self.has_no_new_point else trial

    def finished_repeats(self, load_earlier_trials: Callable[[], None]) -> list[TrialRecord]:
        """The repeats from `next_draw` whose points now have outcomes, each with that outcome.

        It calls `load_earlier_trials` if one repeats a trial that has not been read.
        """
        repeats = []
        for repeat in self.waiting_repeats:
            if self.cache.entries.get(self.cache.key_of(repeat), repeat) is None:
                load_earlier_trials()
            first = self.cache.entries.get(self.cache.key_of(repeat))
            if first and first.outcome and (repeat.drawn_in, repeat.draw) not in self._used:
                repeat.outcome = first.outcome
                repeat.original = first.line
                repeat.generation = repeat.drawn_in
                repeats.append(repeat)
        if repeats:
            self.waiting_repeats = [
                repeat for repeat in self.waiting_repeats if repeat.outcome is None
            ]
        return repeats

    def _draws(self, runs: Runs, first: list[np.ndarray]) -> Iterator[TrialRecord]:
        """A trial for each point of the present distribution whose place no trial has taken."""
        generation = self.told
        for batch in itertools.count():
            codes, summary = runs.steps.draws(self.lane, batch)
            if first and not batch:
                codes[: len(first)] = first
            words = summary.key_high, summary.key_low
            pairs = zip(codes, self.cache.keys(codes), strict=True)
            for draw, (row, key) in enumerate(pairs, batch * runs.size):
                if (generation, draw) not in self._used:
                    trial = TrialRecord(None, self.lane, row, generation, draw)
                    trial.cache_key = key
                    trial.objective_key = words
                    yield trial
