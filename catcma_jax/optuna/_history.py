"""Reads a study's trials incrementally, and decides from them which parameters to search."""

import collections
import dataclasses

from optuna.trial import FrozenTrial, TrialState

from catcma_jax.optuna._conditions import Condition, CooccurrenceCounts
from catcma_jax.optuna._parameters import Parameter, parameters_of

# Each parameter to search, with its condition, or `None` if it is treated as always active. The
# order is that of the optimiser's variables: a stored study replays alike only if it stays.
SearchedParameters = dict[Parameter, Condition | None]

# A range that has recurred probably depends on another parameter. It counts as stable only after
# this many trials in a row.
_TRIALS_TO_TRUST_RECURRING_RANGE = 30
# Each change of the searched parameters compiles, so one that only some trials have is searched
# only after this many appearances: with a condition that explains them, and without one.
_MIN_APPEARANCES, _MIN_UNEXPLAINED_APPEARANCES = 2, 5
# A name with more ranges than this is taken to vary by trial, and not to have one for each branch.
_MAX_RANGES_PER_NAME = 16


@dataclasses.dataclass
class _RangeChanges:
    """How the distribution of one name has changed over the finished trials that have the name.

    Attributes:
        latest: The name with its latest distribution.
        streak: How many trials in a row have had that distribution.
        previous_streak: The same for the distribution before it, or `None` if there was none.
        has_recurred: Whether a distribution has ever returned after another had replaced it.
        replaced: The name with each distribution that another has replaced.
    """

    latest: Parameter
    streak: int = 0
    previous_streak: int | None = None
    has_recurred: bool = False
    replaced: set[Parameter] = dataclasses.field(default_factory=set)

    @property
    def is_stable(self) -> bool:
        """Whether the latest range seems set by the user, and not computed anew in each trial.

        Two ranges in a row that each lasted a single trial are the sign of a computed one.
        """
        if self.has_recurred:
            return self.streak >= _TRIALS_TO_TRUST_RECURRING_RANGE
        return self.previous_streak is None or self.streak + self.previous_streak > 2

    def add(self, parameter: Parameter) -> None:
        """Record the distribution that the name had in the next trial."""
        if parameter != self.latest:
            self.replaced.add(self.latest)
            self.has_recurred |= parameter in self.replaced
            self.latest, self.previous_streak, self.streak = parameter, self.streak, 0
        self.streak += 1


class History:
    """The trials of one study, and what they show of its parameters and constraints.

    Attributes:
        finished: The complete, pruned and failed trials, in the order that they finished.
        unfinished: The others, as they were at the last `update`.
        counts: Which parameters and choices the complete trials have.
        constraints: The names of the constraints that any finished trial has set.
    """

    def __init__(self) -> None:
        self.finished: list[FrozenTrial] = []
        self.unfinished: list[FrozenTrial] = []
        self.counts = CooccurrenceCounts()
        self.constraints: set[str] = set()
        self._common_names: set[str] | None = None  # those that every complete trial has
        self._ranges: dict[str, _RangeChanges] = {}
        self._searched: SearchedParameters | None = None  # cached until another trial finishes

    def update(self, trials: list[FrozenTrial]) -> None:
        """Take in all of the study's trials, ordered by number.

        Only new and unfinished ones are read, so the cost does not grow with the study.
        """
        seen = len(self.finished) + len(self.unfinished)
        to_read = [trials[trial.number] for trial in self.unfinished] + trials[seen:]
        self.unfinished = [trial for trial in to_read if not trial.state.is_finished()]
        newly_finished = [trial for trial in to_read if trial.state.is_finished()]
        for trial in sorted(newly_finished, key=lambda t: (t.datetime_complete, t.number)):
            self.finished.append(trial)
            self.constraints.update(trial.constraints)
            if trial.state == TrialState.COMPLETE:
                names, common = set(trial.distributions), self._common_names
                self._common_names = names if common is None else common & names
                self.counts.add(trial)
            self._searched = None
            for parameter in parameters_of(trial):
                self._ranges.setdefault(parameter.name, _RangeChanges(parameter)).add(parameter)

    def as_stored(self, parameter: Parameter) -> Parameter:
        """The equal parameter as the storage gave it back, or `parameter` if it is new."""
        known = self._ranges.get(parameter.name)
        return known.latest if known and known.latest == parameter else parameter

    def searched_parameters(self) -> SearchedParameters:
        """The parameters that CatCMA should search now, with their conditions, sorted by name.

        Left out are those with a single value, those whose range varies by trial, and those that
        have appeared too seldom.
        """
        if self._searched is None:
            stable = {name: each.latest for name, each in self._ranges.items() if each.is_stable}
            searched: SearchedParameters = {
                stable[name]: None for name in stable.keys() & (self._common_names or ())
            }
            self._add_conditional(searched, stable)
            ordered = sorted(searched.items(), key=lambda item: (item[0].name, repr(item[0])))
            self._searched = {
                p: condition for p, condition in ordered if not p.distribution.single()
            }
        return self._searched

    def _add_conditional(self, searched: SearchedParameters, stable: dict[str, Parameter]) -> None:
        """Add to `searched` the parameters that only some of the complete trials have.

        `stable` gives the latest parameter of each name whose range is stable. The most frequent
        parameters go first, so that a parent has been added before its children look for it.
        """
        appearances = self.counts.trials_with
        ranges_per_name = collections.Counter(parameter.name for parameter in appearances)
        for parameter, count in appearances.most_common():
            name = parameter.name
            is_stable = stable.get(name) == parameter
            may_vary_by_branch = (
                self._ranges[name].has_recurred and ranges_per_name[name] <= _MAX_RANGES_PER_NAME
            )
            if count < _MIN_APPEARANCES or not (
                may_vary_by_branch or (is_stable and parameter not in searched)
            ):
                continue
            parents = {p for p in searched if p.name != name and not p.distribution.single()}
            if condition := self.counts.infer_condition(parameter, parents):
                searched[parameter] = condition
            elif is_stable and count >= _MIN_UNEXPLAINED_APPEARANCES:
                searched[parameter] = None
