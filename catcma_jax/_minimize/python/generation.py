"""Which of a drawn generation's points have to be evaluated, and which of its outcomes count."""

import dataclasses
import itertools
import math

import numpy as np

from catcma_jax._minimize.python.cache import EvaluationCache
from catcma_jax._results.trials import Position, Trial
from catcma_jax._space.point import Point

# Repeated points are free, and a run needs a few to see that it has converged. After so many
# generations of nothing else, those in the second half of the next are exchanged for new points.
_MOST_GENERATIONS_OF_REPEATS = 20


@dataclasses.dataclass(slots=True)
class PendingGeneration:
    """One run's generation, in NumPy, from when it is drawn until it is told.

    Rows after the first that reaches the target do not count, so that the result is the same in
    whatever order the evaluations finish.

    Attributes:
        number: How many generations were told before it.
        points: Its codes, `(λ, ...)`.
        size: λ.
        target: The value at which the run stops, or NaN.
        trials: The trial that gives each row its outcome, as far as the budget goes.
        new: Those of them that are its own, and not earlier trials of the same point.
        replaced: The rows whose points are not the ones drawn.
        delay: The mean number of generations that were told since its rows were drawn.
    """

    number: int
    points: Point
    size: int
    target: float
    trials: list[Trial] = dataclasses.field(default_factory=list)
    new: list[Trial] = dataclasses.field(default_factory=list)
    replaced: list[int] = dataclasses.field(default_factory=list)
    delay: float = 0

    @classmethod
    def of_trials(cls, trials: list[Trial]) -> "PendingGeneration":
        """A whole generation of these finished trials, which costs nothing."""
        kinds = zip(*(trial.point or () for trial in trials), strict=True)
        points = Point(*(None if rows[0] is None else np.stack(rows) for rows in kinds))
        return cls(0, points, len(trials), math.nan, trials, [], list(range(len(trials))))

    def finished_rows(self) -> list[tuple[int, Trial]]:
        """The rows that count and have an outcome, each with its trial."""
        return [x for x in enumerate(self.trials[: self._end()]) if x[1].outcome is not None]

    def evaluated(self) -> list[Trial]:
        """The new trials that count and have an outcome."""
        after_target = range(self._end(), self.size)
        return [x for x in self.new if x.outcome is not None and x.position[2] not in after_target]

    def unevaluated(self) -> list[Trial]:
        """The new trials that count and have no outcome yet."""
        end = self._end()
        return [x for x in self.new if x.outcome is None and x.position[2] < end]

    def still_counts(self, trial: Trial) -> bool:
        """Whether no row before a trial's has reached the target."""
        return trial.position[2] < self._end()

    def is_whole(self) -> bool:
        """Whether every row counts and has an outcome, so that it can be told."""
        is_full = len(self.trials) == self._end() == self.size
        return is_full and all(trial.outcome is not None for trial in reversed(self.trials))

    def replace(self, row: int, point: Point) -> None:
        """Put another point in the place of one that was drawn."""
        self.replaced.append(row)
        for codes, own in zip(self.points, point, strict=True):
            if codes is not None:
                codes[row] = own

    def _end(self) -> int:
        """How many rows count."""
        for row, trial in enumerate(() if math.isnan(self.target) else self.trials):
            if trial.outcome is not None and trial.feasible_fitness <= self.target:
                return row + 1
        return self.size


class BudgetTracker:
    """Spends one run's budget on points that it has not evaluated before.

    Args:
        lane: The run's number.
        cache: Its trials by point, or `None` if repeated points have to be evaluated again.

    Attributes:
        newest: Its latest trials, among which are all that have yet to finish.
    """

    def __init__(self, lane: int, cache: EvaluationCache[Trial] | None) -> None:
        self.lane, self._cache = lane, cache
        self._last_with_new_point: int | None = None  # a generation's number
        self.newest: list[Trial] = []
        self._found_no_new_point = False

    @property
    def has_every_point(self) -> bool:
        """Whether every point of the space has a trial, as far as it can find any."""
        return self._found_no_new_point or (self._cache is not None and self._cache.is_full)

    @property
    def is_space_exhausted(self) -> bool:
        """Whether all those trials have finished too."""
        return self.has_every_point and all(x.outcome is not None for x in self.newest)

    def record(self, trial: Trial) -> None:
        """Take note of a trial that was not just drawn, such as one from a checkpoint."""
        if self._cache is not None and trial.point is not None:
            self._cache.add(trial.point, trial)
        self._last_with_new_point = max(self._last_with_new_point or 0, trial.position[1])

    def has(self, point: Point) -> bool:
        """Whether a point need not be evaluated, because it has been or is being."""
        return self._cache is not None and self._cache.get(point) is not None

    def new_point_near(self, point: Point, seed: list[int]) -> Point | None:
        """A point that it does not have, as near to one that it has as can be found; or `None`."""
        assert self._cache is not None
        other = self._cache.new_point_near(point, np.random.default_rng(seed))
        self._found_no_new_point |= other is None
        return other

    def assign_trials(
        self,
        generation: PendingGeneration,
        budget: int,
        from_journal: dict[Position, Trial],
        seed: tuple[float, float],
    ) -> None:
        """Fill in a generation's `trials`, `new` and `replaced`.

        Args:
            generation: One that has just been drawn.
            budget: The most new trials that it may have.
            from_journal: Trials that a checkpoint has of generations yet to be told. Those of this
                generation are taken out of it, and used in place of new ones.
            seed: The words of the generation's key, for choosing points that replace repeats.
        """
        number, points, size = generation.number, generation.points, generation.size
        cache = self._cache
        if self._last_with_new_point is None:
            self._last_with_new_point = number
        is_stuck = number - self._last_with_new_point > _MOST_GENERATIONS_OF_REPEATS
        keys = cache.keys(points, size) if cache else [b""] * size
        entries = cache.entries if cache else {}
        columns = [itertools.repeat(None) if x is None else x for x in points]
        for row, (key, drawn) in enumerate(zip(keys, map(Point, *columns), strict=False)):
            position = self.lane, number, row
            trial = from_journal.pop(position, None) or Trial(position, drawn)
            point = trial.point or drawn
            earlier = entries.get(key) if point is drawn or not cache else cache.get(point)
            if cache and earlier and is_stuck and row >= size // 2:
                other = self.new_point_near(drawn, [*map(int, seed), row])
                if other is not None:
                    trial, point, earlier = Trial(position, other), other, None
            if not earlier:
                if len(generation.new) == budget:
                    break
                generation.new.append(trial)
                self._last_with_new_point = number
                if point is not drawn:
                    self.record(trial)
                elif cache:
                    entries[key] = trial
            if point is not drawn and not all(map(np.array_equal, point, drawn)):
                generation.replace(row, point)
            generation.trials.append(earlier or trial)
        self.newest = generation.new
