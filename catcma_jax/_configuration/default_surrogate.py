"""The one rule for which searches get a surrogate unless they say."""

from typing import NamedTuple

# A surrogate pays for its own time up to about these sizes.
_MOST_VARIABLES = 40
_MOST_POPULATION = 32
_MOST_EVALUATIONS = 2_000
_MOST_NOISY_EVALUATIONS = 500  # past it, averages over all evaluations beat a fit to a few
_MOST_COMPILED_EVALUATIONS = 500  # past it, the objective is likely to be cheaper than the fit


class Budget(NamedTuple):
    """How many `evaluations` a search has, and whether it `is_compiled` with its objective."""

    evaluations: int
    is_compiled: bool = False


def takes_surrogate(
    budget: Budget | None, variables: int, population_size: int | None, noisy: bool
) -> bool:
    """Whether a search of so many variables gets one by default.

    A compiled batch of runs and a search inside a trace are there for their speed. They pass no
    `budget`, and so get none.
    """
    if budget is None or variables > _MOST_VARIABLES or (population_size or 0) > _MOST_POPULATION:
        return False
    if budget.is_compiled and budget.evaluations > _MOST_COMPILED_EVALUATIONS:
        return False
    return budget.evaluations <= most_evaluations(noisy)


def most_evaluations(noisy: bool) -> int:
    """The most for which a surrogate pays, however costly the objective is."""
    return _MOST_NOISY_EVALUATIONS if noisy else _MOST_EVALUATIONS
