"""The argument `known`: evaluations of the same objective that a search is given for free."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from catcma_jax._ask_tell.earlier import Evaluation, numbers_in, read_evaluations
from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Outcome
from catcma_jax._minimize.objective import Objective
from catcma_jax._minimize.python.cache import EvaluationCache
from catcma_jax._results.front import Front
from catcma_jax._results.outcomes import flat_constraints
from catcma_jax._results.result import Result, trial_auxes
from catcma_jax._results.trials import KNOWN, Position, Trial
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

_MOST_TAUGHT = 256  # a surrogate keeps fewer, and each generation's worth costs it a fit


class KnownTrials:
    """Those of a search: the ones in its checkpoint, and then the `given` ones that are new.

    Attributes:
        trials: Each is at the row of its position. All runs share them.
    """

    def __init__(self, config: Config, given: list[Trial]) -> None:
        self.trials: list[Trial] = []
        self._config, self._given = config, given
        self._stored: set[tuple[bytes, str]] = set()

    def note_stored(self, trial: Trial) -> None:
        """Take note of any trial of the checkpoint, so that it is not added a second time."""
        if self._given:
            self._stored.add(self._identity(trial))
        if trial.position[1] == KNOWN:
            self.trials.append(trial)

    def add_given(self) -> list[Trial]:
        """Add the given trials that the checkpoint lacks, and return them."""
        new = [trial for trial in self._given if self._identity(trial) not in self._stored]
        for trial in new:
            trial.position = 0, KNOWN, len(self.trials)
            self.trials.append(trial)
        return new

    def at(self, position: Position) -> Trial | None:
        """The known trial of a position, in any run."""
        _, generation, row = position
        return self.trials[row] if generation == KNOWN and 0 <= row < len(self.trials) else None

    @functools.cached_property
    def _points(self) -> EvaluationCache[None]:
        return EvaluationCache(self._config)

    def _identity(self, trial: Trial) -> tuple[bytes, str]:
        assert trial.point is not None and trial.outcome is not None
        return self._points.key(trial.point), repr(trial.outcome.fitness)


def read_known(
    space: Space, config: Config, objective: Objective, known: object
) -> tuple[list[Evaluation], list[Trial]]:
    """The usable evaluations in any form that `earlier` takes, and a finished trial for each.

    Failed ones are among them, so that they are not made again either.
    """
    evaluations = read_evaluations(space, known, "known", is_exact=True)
    auxes = trial_auxes(known) if isinstance(known, Result | Front) else None
    trials = []
    for each in evaluations:
        name = f"known[{each.number}]"
        value = _row_outcome(each, name) if isinstance(each.given, Mapping) else each.given[1]
        try:
            outcome = objective.outcome(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} does not suit this search. {error}") from None
        outcome = outcome if auxes is None else outcome.replace(aux=auxes[each.number])
        point = config.reset_inactive(each.point, lanes=False)
        point = Point(*(None if x is None else np.asarray(x) for x in point))
        trials.append(Trial((0, KNOWN, each.number), point, outcome))
    return evaluations, trials


def worth_recording(trials: list[Trial], has_surrogate: bool) -> list[Trial]:
    """Those that the runs need to be shown, in order. A surrogate gets the best ones, best last."""
    if not has_surrogate:
        return trials

    def badness(trial: Trial) -> list[float]:
        assert trial.outcome is not None
        constraints = flat_constraints(trial.outcome.constraints)
        violation = 0 if constraints is None else np.maximum(constraints, 0).sum()
        fitness = trial.outcome.fitness
        keys = not fitness < math.inf, violation, fitness
        return [math.inf if math.isnan(x) else x for x in keys]

    return sorted(trials, key=badness)[:_MOST_TAUGHT][::-1]


def _row_outcome(evaluation: Evaluation, name: str) -> Outcome:
    """The outcome in a row of a table, with its dotted columns nested again."""
    row, fitness = evaluation.given, evaluation.fitness
    assert isinstance(row, Mapping)
    constraints = {x: numbers_in(row, [x], name) for x in row if x.startswith("constraints.")}
    aux = _nested({x: cell for x, cell in row.items() if x.split(".")[0] == "aux"}).get("aux")
    if np.isnan([*fitness, *(x for cell in constraints.values() for x in cell)]).all():
        return Outcome(math.nan, aux=aux)
    if not constraints and not evaluation.is_feasible:
        raise ValueError(f"{name} is not feasible, but has no column constraints.<name>.")
    by_name: dict[str, float | list[float]] = {}
    for column in sorted(constraints, key=_name_and_index):
        own, index = _name_and_index(column)
        cell = constraints[column]
        is_one = index < 0 and len(cell) == 1
        by_name[own] = cell[0] if is_one else [*np.ravel(by_name.get(own, [])), *cell]
    given = by_name[""] if list(by_name) == [""] else by_name or None
    return Outcome(fitness if len(fitness) > 1 else fitness[0], given, aux)


def _name_and_index(column: str) -> tuple[str, int]:
    """Of `constraints.<name>.<index>`, in which either may be absent: "" and −1 stand for that."""
    rest = column.removeprefix("constraints.")
    name, _, last = rest.rpartition(".")
    return (name, int(last)) if last.isdecimal() else (rest, -1)


def _nested(cells: dict[str, object]) -> dict[str, object]:
    """`{"a.b": 1}` as `{"a": {"b": 1}}`."""
    below: dict[str, dict[str, object]] = {}
    for column, cell in cells.items():
        first, _, rest = column.partition(".")
        below.setdefault(first, {})[rest] = cell
    return {first: x[""] if list(x) == [""] else _nested(x) for first, x in below.items()}
