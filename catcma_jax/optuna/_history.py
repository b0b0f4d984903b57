"""A study's trials, each read once, and the parameters that they share."""

import dataclasses

from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

# A range that has come back probably depends on another parameter. It has to last this many trials.
_PROBATION = 30


@dataclasses.dataclass
class _Range:
    """A parameter's latest distribution, and for how many trials it and the one before lasted."""

    distribution: BaseDistribution
    trials: int = 0
    trials_before: int | None = None
    has_come_back: bool = False
    past: set[BaseDistribution] = dataclasses.field(default_factory=set)

    @property
    def is_settled(self) -> bool:
        """Whether it was declared or changed by the user, and does not vary by trial."""
        if self.has_come_back:
            return self.trials >= _PROBATION
        return self.trials_before is None or self.trials + self.trials_before > 2

    def note(self, distribution: BaseDistribution) -> None:
        if distribution != self.distribution:
            self.past.add(self.distribution)
            self.has_come_back |= distribution in self.past
            self.distribution, self.trials_before, self.trials = distribution, self.trials, 0
        self.trials += 1


class History:
    """What has happened in one study.

    Attributes:
        finished: Its finished trials, in the order that they finished.
        unfinished: The others, as they were last seen.
    """

    def __init__(self) -> None:
        self.finished: list[FrozenTrial] = []
        self.unfinished: list[FrozenTrial] = []
        self._shared: set[str] | None = None
        self._ranges: dict[str, _Range] = {}

    def catch_up(self, trials: list[FrozenTrial]) -> None:
        """Take in all the study's trials, by number. Only those that may have changed are read."""
        seen = len(self.finished) + len(self.unfinished)
        open_trials = [trials[trial.number] for trial in self.unfinished] + trials[seen:]
        self.unfinished = [trial for trial in open_trials if not trial.state.is_finished()]
        news = [trial for trial in open_trials if trial.state.is_finished()]
        for trial in sorted(news, key=lambda t: (t.datetime_complete, t.number)):
            self.finished.append(trial)
            names = set(trial.distributions)
            if trial.state == TrialState.COMPLETE:
                self._shared = names if self._shared is None else self._shared & names
            for name, distribution in trial.distributions.items():
                self._ranges.setdefault(name, _Range(distribution)).note(distribution)

    def search_space(self) -> dict[str, BaseDistribution]:
        """The parameters that every complete trial has, with today's ranges, but for constants."""
        ranges = {name: self._ranges[name] for name in sorted(self._shared or ())}
        return {
            name: each.distribution
            for name, each in ranges.items()
            if each.is_settled and not each.distribution.single()
        }
