"""Which parameters a trial has, as a function of its choices: a `OneOf`, found from the trials."""

import collections
from typing import NamedTuple

from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from catcma_jax.optuna import _parameters


class Parameter(NamedTuple):
    """One name may have another distribution in each branch, and is then several parameters."""

    name: str
    distribution: BaseDistribution


class Condition(NamedTuple):
    """A parameter is there when the `parent` is, at one of these positions among its values."""

    parent: Parameter
    positions: tuple[int, ...]


class Presence:
    """Counts, over complete trials, of the parameters that appear beside each choice.

    Attributes:
        trials: How many trials have each parameter.
    """

    def __init__(self) -> None:
        self.trials: collections.Counter[Parameter] = collections.Counter()
        self._waiting: list[FrozenTrial] = []
        self._chosen: collections.Counter[tuple[Parameter, int]] = collections.Counter()
        self._beside: dict[Parameter, collections.Counter[tuple[Parameter, int]]] = {}

    def note(self, trial: FrozenTrial) -> None:
        """Take in a complete trial. The rest of the work waits until a condition is wanted."""
        self.trials.update(map(Parameter._make, trial.distributions.items()))
        self._waiting.append(trial)

    def condition(self, parameter: Parameter, parents: set[Parameter]) -> Condition | None:
        """The simplest one on any of `parents` that every trial so far agrees with."""
        self._catch_up()
        positions: dict[Parameter, list[int]] = collections.defaultdict(list)
        explained: collections.Counter[Parameter] = collections.Counter()
        for (parent, position), count in self._beside[parameter].items():
            if parent in parents and count == self._chosen[parent, position]:
                positions[parent].append(position)
                explained[parent] += count
        own = self.trials[parameter]
        conditions = [
            Condition(parent, tuple(sorted(each)))
            for parent, each in positions.items()
            if explained[parent] == own < self.trials[parent]
        ]
        return min(conditions, key=lambda x: (len(x.positions), x.parent.name), default=None)

    def times_chosen(self, parameter: Parameter, count: int) -> list[int]:
        """How many trials had each of a parameter's `count` values."""
        self._catch_up()
        return [self._chosen[parameter, position] for position in range(count)]

    def _catch_up(self) -> None:
        for trial in self._waiting:
            own = list(map(Parameter._make, trial.distributions.items()))
            placed = [(p, _parameters.position(p.distribution, trial.params[p.name])) for p in own]
            choices = [(p, position) for p, position in placed if position is not None]
            self._chosen.update(choices)
            for parameter in own:
                self._beside.setdefault(parameter, collections.Counter()).update(choices)
        self._waiting.clear()
