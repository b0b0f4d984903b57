"""Single evaluations of a Python objective, and their rows for a data frame."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from catcma_jax._core.outcome import Outcome
from catcma_jax._numbers import is_tensor, unwrapped
from catcma_jax._results.outcomes import flat_constraints
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

MOST_KEPT_CODES = 2**27
KNOWN = -1  # the generation of a trial that was given as `known`
Position = tuple[int, int, int]  # a run, a generation, and a row in that


@dataclasses.dataclass(slots=True, eq=False)
class Trial:
    """One evaluation.

    Attributes:
        position: Its run, its generation, and its row in that. With `workers`, rows are in order of
            arrival, and one that is not ranked is negative. A `known` one has the generation −1.
        point: Its NumPy codes, or `None` once there are too many to keep.
        outcome: With Python floats and lists of them, or `None` until it has finished.
        seconds: How long it ran, if it was timed.
        error: What made it a failed trial, if it raised, died or timed out.
        drawn_at: With `workers`, the generation that drew it, and its number among those draws.
    """

    position: Position
    point: Point | None
    outcome: Outcome | None = None
    seconds: float | None = None
    error: str | None = None
    drawn_at: tuple[int, int] | None = None

    @property
    def feasible_fitness(self) -> float:
        """Its fitness if that is one number and it is feasible, and otherwise NaN."""
        if self.outcome is None or isinstance(self.outcome.fitness, list):
            return math.nan
        constraints = flat_constraints(self.outcome.constraints)
        is_feasible = constraints is None or all(x <= 0 for x in constraints)
        return self.outcome.fitness if is_feasible else math.nan


class TrialLog:
    """The trials of all runs' told generations. It only grows."""

    def __init__(self, space: Space) -> None:
        self._by_position: dict[Position, Trial] = {}
        self._most_points = MOST_KEPT_CODES // max(1, sum(space.sizes.values()))

    def add(self, trials: list[Trial]) -> None:
        """Keep trials whose generation has been told."""
        room = self._most_points - len(self._by_position)
        for trial in trials[max(room, 0) :]:
            trial.point = None
        self._by_position.update([(trial.position, trial) for trial in trials])
        if 0 <= room < len(trials):
            message = (
                f"Past {self._most_points:,} trials of this size, result.trials has no params."
            )
            warnings.warn(message, stacklevel=2)

    def at(self, position: Position) -> Trial | None:
        """The trial of a run, generation and row."""
        return self._by_position.get(position)

    def so_far(self, untold: list[Trial], auxes: list[object], is_timed: bool) -> "TrialsSoFar":
        """A view of the log as it is now, with the trials of unfinished generations after it."""
        return TrialsSoFar(self._by_position, len(self._by_position), untold, auxes, is_timed)


@dataclasses.dataclass(frozen=True, eq=False)
class TrialsSoFar:
    """A result's view of the trials. Making one costs nothing, however many there are.

    Attributes:
        told: The log's trials, which may grow. Only the first `count` belong to this result.
        untold: The finished trials of unfinished generations.
        auxes: The aux of each run's incumbent; for a front, a list by row.
        is_timed: Whether rows have `seconds` and `error`.
        run: The one run that it shows, if not all.
    """

    told: Mapping[Position, Trial]
    count: int
    untold: list[Trial]
    auxes: list[object]
    is_timed: bool = False
    run: int | None = None

    def __iter__(self) -> Iterator[Trial]:
        trials = [*itertools.islice(self.told.values(), self.count), *self.untold]
        trials = [trial for trial in trials if self.run in (None, trial.position[0])]
        return iter(sorted(trials, key=lambda trial: (trial.position[1], trial.position)))

    def __eq__(self, other: object) -> bool:
        def summaries(trials: TrialsSoFar) -> list[tuple[Position, str]]:
            return [
                (trial.position, repr(trial.outcome and trial.outcome.fitness)) for trial in trials
            ]

        return self is other or (
            isinstance(other, TrialsSoFar) and summaries(self) == summaries(other)
        )

    def __hash__(self) -> int:
        return 0

    def rows(self, space: Space, has_runs: bool) -> list[dict[str, Any]]:
        """A flat dict for each trial."""
        rows = []
        for trial in self:
            assert trial.outcome is not None
            run, generation, _ = trial.position
            row: dict[str, object] = {"run": run} if has_runs else {}
            row |= {"generation": generation} | flat_record(space, trial.point, trial.outcome)
            if self.is_timed:
                seconds = math.nan if trial.seconds is None else trial.seconds
                row |= {"seconds": seconds, "error": trial.error}
            rows.append(row)
        return rows


def aux_columns(aux: Any, name: str = "aux") -> dict[str, Any]:
    """Each leaf of an aux under a dotted name, with arrays as lists."""
    if aux is None and name == "aux":
        return {}
    if isinstance(aux, Mapping):  # in the user's order, which JAX would sort
        children = [(str(key), child) for key, child in aux.items()]
    else:
        below = jax.tree.leaves_with_path(
            aux, is_leaf=lambda x: x is not aux or isinstance(x, list)
        )
        children = [
            (jax.tree_util.keystr(path, simple=True), child) for path, child in below if path
        ]
    if not children:
        return {name: as_lists(aux)}
    return {k: x for key, child in children for k, x in aux_columns(child, f"{name}.{key}").items()}


def as_lists(leaf: Any) -> Any:
    """An array or tensor as nested lists, with NaN where it is masked; anything else as it is."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) or is_tensor(leaf):
        is_numeric = np.ma.isMaskedArray(leaf) and leaf.dtype.kind in "biufc"
        return (np.asarray(unwrapped(leaf)) if is_numeric else leaf).tolist()
    return leaf


def flat_record(space: Space, point: Point | None, outcome: Outcome) -> dict[str, Any]:
    """A row of a data frame: the `fitness`, `constraints`, `params` and `aux` of one point."""
    row = _numbered("fitness", outcome.fitness)
    if (constraints := outcome.constraints) is not None:
        row["feasible"] = bool(np.all(np.less_equal(flat_constraints(constraints), 0)))
        row |= _numbered("constraints", constraints)
    if point is not None:
        row |= {f"params.{name}": value for name, value in space.shown(point).items()}
    return row | aux_columns(outcome.aux)


def _numbered(name: str, values: Any) -> dict[str, Any]:
    """A column for each number in nested dicts and sequences, under a dotted name."""
    if not isinstance(values, dict) and not np.ndim(values):
        return {name: float(values)}
    parts = values.items() if isinstance(values, dict) else enumerate(values)
    return {k: x for key, part in parts for k, x in _numbered(f"{name}.{key}", part).items()}
