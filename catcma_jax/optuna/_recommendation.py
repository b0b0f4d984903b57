"""The parameters to recommend: those of the complete trial that is nearest to the incumbent.

The incumbent holds only the searched parameters. It lacks those with a single value or a range that
varies by trial, and it has a value for one whose condition is unknown even where the objective
would not ask for it. A complete trial has exactly what the objective asked for, each within its
range. The incumbent is normally a point that a trial evaluated, with noise too, so nothing is lost.
"""

from collections.abc import Sequence

from optuna.trial import FrozenTrial

from catcma_jax.optuna import _encoding
from catcma_jax.optuna._parameters import Parameter, Value


def recommended_params(
    incumbent: dict[Parameter, Value], trials: Sequence[FrozenTrial], sign: int
) -> dict[str, Value]:
    """Values by name for everything that the objective asks for at the incumbent.

    Args:
        incumbent: The values of the searched parameters at the search's best point.
        trials: The complete trials, at least one, in the order that they finished.
        sign: 1 to minimise, -1 to maximise.
    """
    keys = [_sort_key(trial, incumbent, sign) for trial in trials]

    def nearest_from(start: int) -> int:
        return min(range(start, len(trials)), key=keys.__getitem__)

    nearest = nearest_from(0)
    params = dict(trials[nearest].params)
    # The objective may have gained parameters since that trial. Later trials supply those.
    first_seen = {name: i for i in reversed(range(len(trials))) for name in trials[i].params}
    for name, first in first_seen.items():
        if first > nearest and not _is_in_another_branch(name, trials[nearest], trials):
            later = trials[nearest_from(first)].params
            if name in later:
                params[name] = later[name]
    return params


def _sort_key(
    trial: FrozenTrial, incumbent: dict[Parameter, Value], sign: int
) -> tuple[float, float, float]:
    """Orders trials by distance to the incumbent, then by constraint violation, then by value."""
    squared_distance = sum(
        _encoding.distance(distribution, value, trial.params[name]) ** 2
        for (name, distribution), value in incumbent.items()
        if name in trial.params
    )
    violation = sum(max(x, 0) for x in trial.constraints.values())
    return squared_distance, violation, sign * trial.values[0]


def _is_in_another_branch(name: str, trial: FrozenTrial, trials: Sequence[FrozenTrial]) -> bool:
    """Whether one of `trial`'s choices explains why it lacks the parameter `name`.

    It does if the `trials` with `name` and those without it never made that choice alike.
    """
    for parent, distribution in trial.distributions.items():
        if _encoding.choice_index(distribution, trial.params[parent]) is None:
            continue
        chosen: dict[bool, set[int | None]] = {True: set(), False: set()}
        for other in trials:
            if parent in other.params:
                index = _encoding.choice_index(distribution, other.params[parent])
                chosen[name in other.params].add(index)
        if chosen[True].isdisjoint(chosen[False]):
            return True
    return False
