"""The argument `known`: evaluations of the same objective that a search is given for free."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from catcma_jax._ask_tell.earlier import Evaluation, read_evaluations, row_outcome
from catcma_jax._ask_tell.unseen import unseen_choices
from catcma_jax._core.config import Config
from catcma_jax._legality.predicates import PythonWhere
from catcma_jax._results.front import Front
from catcma_jax._results.outcomes import flat_constraints, plain_outcome
from catcma_jax._results.result import Result, trial_outcomes
from catcma_jax._results.trials import KNOWN, TrialRecord
from catcma_jax._search.devices import on_the_cpu
from catcma_jax._space.point import Point, flat_codes
from catcma_jax._space.space import Space
from catcma_jax._study.cache import EvaluationCache

_MOST_TAUGHT = 256  # a surrogate keeps fewer, and each generation's worth costs it a fit
_GENERATIONS_OF_UNSEEN = 2  # that `with_unseen_choices` may fill


def read_known(
    space: Space, config: Config, known: object, where: PythonWhere | None
) -> list[Evaluation]:
    """The usable evaluations in the argument `known`. One that `where` refuses is not."""

    def is_legal(point: Point) -> bool:
        return where is None or where.is_legal(codes_of(config, point))

    return read_evaluations(space, () if known is None else known, "known", True, is_legal)


def as_trials(config: Config, known: object, evaluations: list[Evaluation]) -> list[TrialRecord]:
    """A finished trial for each of the `evaluations` that were read from `known`.

    Failed ones are among them, so that they are not made again either.
    """
    exact = trial_outcomes(known) if isinstance(known, Result | Front) else None
    trials = []
    for each in evaluations:
        name = f"known[{each.number}]"
        if exact is not None:
            value: object = exact[each.number]
        else:
            value = row_outcome(each, name) if isinstance(each.given, Mapping) else each.given[1]
        try:
            outcome = plain_outcome(value, is_multi_objective=bool(config.fitness_shape))
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} does not suit this search. {error}") from None
        codes = codes_of(config, each.point)
        trials.append(TrialRecord(None, 0, codes, KNOWN, generation=KNOWN, outcome=outcome))
    return trials


def without(
    stored: Iterable[TrialRecord], given: Sequence[TrialRecord], cache: EvaluationCache
) -> list[TrialRecord]:
    """The `given` trials that do not have the point and the fitness of any `stored` one."""

    def identity(trial: TrialRecord) -> tuple[bytes, str]:
        return cache.key_of(trial), repr(trial.outcome and trial.outcome.fitness)

    seen = set(map(identity, stored))
    return [trial for trial in given if identity(trial) not in seen]


def for_a_surrogate(trials: list[TrialRecord]) -> tuple[list[TrialRecord], list[TrialRecord]]:
    """The trials that a surrogate should learn from, with the best last; and all the others."""
    ordered = _best_first(trials)
    return ordered[:_MOST_TAUGHT][::-1], ordered[_MOST_TAUGHT:]


def with_unseen_choices(space: Space, config: Config, known: list[TrialRecord]) -> list[np.ndarray]:
    """The best known point with each choice that no known trial has, as flat codes.

    A surrogate would take such a choice to be like the others, and might never try it.
    """
    points = [space.unflattened(x.codes) for x in _best_first(known)]  # type: ignore[arg-type]
    unseen = unseen_choices(space, points)
    changes = [(column, choice) for column, choices in unseen.items() for choice in choices]
    changed = []
    for column, choice in changes[: _GENERATIONS_OF_UNSEEN * config.population_size]:
        conditions = space.conditions
        best = next(x for x in points if not conditions or conditions.of(x, -1).categories[column])
        categories = best.categories.copy()
        categories[column] = choice
        changed.append(codes_of(config, best._replace(categories=categories)))
    return changed


def codes_of(config: Config, point: Point) -> np.ndarray:
    """The `flat_codes` of a caller's point, with its inactive variables as a draw has them."""
    with on_the_cpu():
        return flat_codes(config.reset_inactive(point, lanes=False))


def _best_first(trials: list[TrialRecord]) -> list[TrialRecord]:
    """Finished trials in order: by failure, by violation, and by their sum of ranks in fitness."""
    if not trials:
        return []
    outcomes = [trial.outcome for trial in trials if trial.outcome is not None]
    fitness = np.stack(np.broadcast_arrays(*(np.ravel(x.fitness) for x in outcomes)))
    ranks = np.argsort(np.argsort(fitness, axis=0, stable=True), axis=0).sum(axis=1)
    constraints = (flat_constraints(x.constraints) for x in outcomes)
    violations = [0 if x is None else np.maximum(x, 0).sum() for x in constraints]
    has_failed = ~(fitness < math.inf).all(axis=1)
    return [trials[i] for i in np.lexsort((ranks, np.array(violations), has_failed))]
