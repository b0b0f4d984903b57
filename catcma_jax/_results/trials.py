"""Single evaluations of a Python objective, and their rows for a data frame."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from catcma_jax import _checks
from catcma_jax._core.outcome import Outcome
from catcma_jax._numbers import is_tensor, unwrapped
from catcma_jax._results.outcomes import flat_constraints
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

MOST_KEPT_CODES = 2**27
KNOWN = -1  # the generation of a trial that was given as `known`


@dataclasses.dataclass(slots=True, eq=False)
class TrialRecord:
    """All that a search keeps of one trial. It is also one line of the journal.

    Attributes:
        number: Its place among the trials that were asked for or added, if it is one of those.
        run: Which of the runs it belongs to.
        codes: Its point as `flat_codes`, or `None` once there are too many to keep.
        drawn_in: How many generations its run had been told when it was drawn, or added.
        draw: Its place among the points that were drawn then, or `None` if it is the caller's own.
        keeps_place: Whether it was asked for with its whole generation. Such trials count in the
            order that they were drawn, and all others in the order that they were told.
        generation: The one that its result arrived in.
        outcome: With Python floats and lists of them, or `None` while it is pending.
        line: Its place in the journal, which is counted even without a checkpoint.
        original: If it is a free repeat of a point, the `line` of the trial that was paid for.
        measured: The `flat_codes` that were evaluated, if the search learns from other `codes`.
        seconds: How long it ran, if it was timed.
        error: What made it a failed trial, if it raised, died or timed out.
        cache_key: That of its point in an `EvaluationCache`, once it has been worked out.
        objective_key: The two words of the random key to evaluate it with.
    """

    number: int | None
    run: int
    codes: np.ndarray | None
    drawn_in: int
    draw: int | None = None
    keeps_place: bool = False
    generation: int = 0
    outcome: Outcome | None = None
    line: int | None = None
    original: int | None = None
    measured: np.ndarray | None = None
    seconds: float | None = None
    error: str | None = None
    cache_key: bytes | None = None
    objective_key: tuple[float, float] = (0, 0)

    @property
    def is_known(self) -> bool:
        """Whether it was given as `known`. All runs share such a trial."""
        return self.generation == KNOWN

    @property
    def is_free(self) -> bool:
        """Whether it costs no budget, and so is not among a result's trials."""
        return self.original is not None or self.generation == KNOWN

    @property
    def outcome_line(self) -> int | None:
        """The `line` of the trial that its outcome came from."""
        return self.line if self.original is None else self.original

    @property
    def feasible_fitness(self) -> float:
        """Its fitness if that is one number and it is feasible, and otherwise NaN."""
        if self.outcome is None or isinstance(self.outcome.fitness, list):
            return math.nan
        constraints = flat_constraints(self.outcome.constraints)
        is_feasible = constraints is None or all(x <= 0 for x in constraints)
        return self.outcome.fitness if is_feasible else math.nan


class TrialLog(dict[int, TrialRecord]):
    """The finished trials of a search, without its repeats, by their `line`. It only grows."""

    def __init__(self, space: Space) -> None:
        self._most_points = MOST_KEPT_CODES // max(1, sum(space.sizes.values()))
        self._has_warned = False

    def add(self, trial: TrialRecord) -> None:
        """Keep a trial that has its `line`."""
        assert trial.line is not None
        self[trial.line] = trial

    def release(self, trials: list[TrialRecord]) -> None:
        """Drop the points of trials that have been learned from, if there are too many to keep."""
        if len(self) <= self._most_points:
            return
        for trial in trials:
            if not trial.is_known:
                trial.codes = trial.measured = None
        if not self._has_warned:
            self._has_warned = True
            _checks.warn(f"Past {self._most_points:,} trials of this size, there are no params.")


@dataclasses.dataclass(frozen=True, eq=False)
class TrialsSoFar:
    """A result's view of the trials. Making one costs nothing, however many there are.

    Attributes:
        log: The search's trials, which may grow. Only the first `count` belong to this result.
        left_out: Those of them that do not count, since an earlier one reached the target.
        auxes: The aux of each run's incumbent; for a front, a list by row.
        points: The incumbents' codes as they were measured, if the state has others.
        is_timed: Whether rows have `seconds` and `error`.
        is_numbered: Whether rows have `number`.
        run: The one run that it shows, if not all.
    """

    log: Mapping[int, TrialRecord]
    count: int
    left_out: Collection[TrialRecord]
    auxes: list[object]
    points: Point | None
    is_timed: bool
    is_numbered: bool
    run: int | None = None

    def __iter__(self) -> Iterator[TrialRecord]:
        def place(trial: TrialRecord) -> tuple[object, ...]:
            row = trial.draw if trial.keeps_place else math.inf
            return trial.generation, trial.run, row, trial.line

        trials = list(itertools.islice(self.log.values(), self.count))
        shown = [x for x in trials if not (x.is_free or x in self.left_out)]
        return iter(sorted((x for x in shown if self.run in (None, x.run)), key=place))

    def __eq__(self, other: object) -> bool:
        def summaries(trials: TrialsSoFar) -> list[tuple[int, int, str]]:
            return [(x.run, x.generation, repr(x.outcome and x.outcome.fitness)) for x in trials]

        return self is other or (
            isinstance(other, TrialsSoFar) and summaries(self) == summaries(other)
        )

    def __hash__(self) -> int:
        return 0

    def rows(self, space: Space, has_runs: bool) -> list[dict[str, Any]]:
        """A flat dict for each trial."""
        trials = list(self)
        is_timed = self.is_timed or (self.is_numbered and any(x.seconds for x in trials))
        rows = []
        for trial in trials:
            assert trial.outcome is not None
            row: dict[str, object] = {"run": trial.run} if has_runs else {}
            row |= {"number": trial.number} if self.is_numbered else {}
            row["generation"] = trial.generation
            codes = trial.codes if trial.measured is None else trial.measured
            point = None if codes is None else space.unflattened(codes)
            row |= flat_record(space, point, trial.outcome, has_all_params=True)
            if is_timed:
                row["seconds"] = math.nan if trial.seconds is None else trial.seconds
                row["error"] = trial.error
            rows.append(row)
        return _with_all_columns(rows)


def _with_all_columns(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Rows that each have every column, with `None` in the gaps.

    Arrow and `csv.DictWriter` take a table's columns from its first row.
    """
    blank = dict.fromkeys(itertools.chain.from_iterable(rows))
    return [row if len(row) == len(blank) else blank | row for row in rows]


def as_lists(leaf: Any) -> Any:
    """An array or tensor as nested lists, with NaN where it is masked; anything else as it is."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) or is_tensor(leaf):
        is_numeric = np.ma.isMaskedArray(leaf) and leaf.dtype.kind in "biufc"
        return (np.asarray(unwrapped(leaf)) if is_numeric else leaf).tolist()
    return leaf


def aux_columns(
    aux: Any, name: str = "aux", convert: Callable[[Any], Any] = as_lists
) -> dict[str, Any]:
    """Each leaf of an aux under a dotted name, after `convert`."""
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
        return {name: convert(aux)}
    by_child = (aux_columns(child, f"{name}.{key}", convert) for key, child in children)
    return {column: x for columns in by_child for column, x in columns.items()}


def flat_record(
    space: Space, point: Point | None, outcome: Outcome, has_all_params: bool = False
) -> dict[str, Any]:
    """A row of a data frame: the `fitness`, `constraints`, `params` and `aux` of one point.

    Variables of other branches are left out, or are `None` if it `has_all_params`.
    """
    row = _numbered("fitness", outcome.fitness)
    if (constraints := outcome.constraints) is not None:
        row["feasible"] = bool(np.all(np.less_equal(flat_constraints(constraints), 0)))
        row |= _numbered("constraints", constraints)
    if point is not None:
        shown = dict.fromkeys(space.names) if has_all_params else {}
        row |= {f"params.{name}": value for name, value in (shown | space.shown(point)).items()}
    return row | aux_columns(outcome.aux)


def _numbered(name: str, values: Any) -> dict[str, Any]:
    """A column for each number in nested dicts and sequences, under a dotted name."""
    if not isinstance(values, dict) and not np.ndim(values):
        return {name: float(values)}
    parts = values.items() if isinstance(values, dict) else enumerate(values)
    return {k: x for key, part in parts for k, x in _numbered(f"{name}.{key}", part).items()}
