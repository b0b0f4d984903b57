"""`CatCMASampler`, which connects Optuna's sampler interface to a `Replay` of the study.

Users' pickles refer to this module's path, and to the attribute names in `__getstate__`.
"""

import collections
import secrets
import threading
import uuid
from collections.abc import Sequence
from typing import Any, TypedDict, cast

from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, TPESampler
from optuna.storages import BaseStorage
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from catcma_jax import CatCMA, Float, ParetoCatCMA, _checks
from catcma_jax.optuna import _encoding
from catcma_jax.optuna._history import History, Scope
from catcma_jax.optuna._parameters import (
    SHARE,
    Parameter,
    Value,
    as_declared,
    has_container_choices,
)
from catcma_jax.optuna._recommendation import recommended_params
from catcma_jax.optuna._replay import Replay

_FORMAT_VERSION = 1
_STUDY_KEY = "catcma_jax"
_TRIALS_TO_PIN = 3


class _StudyRecord(TypedDict):
    """What the sampler stores of a whole study, as the system attribute `_STUDY_KEY`.

    Attributes:
        version: The `_FORMAT_VERSION` that wrote it.
        seed: The seed that every process uses for this study.
        id: Random, to tell the study from a deleted one with the same name.
    """

    version: int
    seed: int
    id: str


class CatCMASampler(BaseSampler):
    """A sampler for studies with one objective or several, which obeys `trial.set_constraint`.

    Parameters that only some trials have are searched as the branches of a `OneOf` are. Its state
    follows from the study's trials, so a new process carries on where another stopped, and several
    can share one.

    Args:
        seed: The seed of a new study. A study that has one already keeps it.
        population_size: As in `CatCMA`.
        surrogate: As in `CatCMA`. Its default is that of a `Study`.
        noisy: As in `CatCMA`. Points may then repeat, and `recommend` gives the incumbent.
        independent_sampler: For a parameter that is new. It defaults to Optuna's `TPESampler`.
    """

    _replay: Replay | None

    def __init__(
        self,
        seed: int | None = None,
        *,
        population_size: int | None = None,
        surrogate: bool | None = None,
        independent_sampler: BaseSampler | None = None,
        noisy: bool = False,
    ) -> None:
        self._seed = None if seed is None else _checks.whole_number("seed", seed, 0, 2**32 - 1)
        # Refuse bad settings now, and not in the middle of a study.
        CatCMA(
            Float(),
            population_size=population_size,
            surrogate=False if surrogate is None else surrogate,
            noisy=noisy,
        )
        self._population_size, self._surrogate, self._noisy = population_size, surrogate, noisy
        self._independent = independent_sampler or TPESampler(seed=self._seed)
        self._lock = threading.Lock()
        self._clear_study_state()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """The searched parameters that Optuna can take from `sample_relative`.

        The others get their searched values through `sample_independent`. They are the names with a
        range for each branch or each trial, and those with container choices, which Optuna would
        refuse if the storage had turned tuples into lists.
        """
        with self._lock:
            searched = self._history_of(study).searched_parameters()
        ranges_per_name = collections.Counter(parameter.name for parameter in searched)
        space = {
            name: own
            for name, own in searched
            if ranges_per_name[name] == 1 and own != SHARE and not has_container_choices(own)
        }
        self._offered[study.study_name, trial.number] = set(space)
        return space

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Draw the trial's point from the current generation, and return its `search_space` part.

        The whole point is kept until the trial ends, for `sample_independent`.
        """
        with self._lock:
            history = self._history_of(study)
            searched = history.searched_parameters()
            # `search_space` may be out of date by now, or be the caller's own.
            if not search_space.keys() <= {parameter.name for parameter in searched}:
                searched = dict.fromkeys(map(Parameter._make, search_space.items()))
            # A `PartialFixedSampler` takes the names that it fixes out of the space.
            withheld = self._offered.pop((study.study_name, trial.number), set()) - {*search_space}
            scope = history.scope(searched, withheld | _always_enqueued(history, trial))
            values = self._replay_of(study, scope).suggest(trial.number) if scope.searched else {}
            self._suggested[study.study_name, trial.number] = values
            return {
                p.name: x for p, x in values.items() if search_space.get(p.name) == p.distribution
            }

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """The value in the trial's point if it has one, and else the independent sampler's."""
        parameter, stored = Parameter(param_name, param_distribution), param_distribution
        if has_container_choices(param_distribution):
            self._declared[param_name] = param_distribution
            # TPE looks up earlier values among the choices, so it needs them as they were stored.
            stored = self._history.as_stored(parameter).distribution
        values = self._suggested.get((study.study_name, trial.number), {})
        # Optuna asks here for a searched parameter if it is outside the relative search space, or
        # if rounding error has moved its value off a very fine step.
        if parameter in values:
            return as_declared(param_distribution, values[parameter])
        if (share := values.get(Parameter(param_name, SHARE))) is not None:
            return _encoding.from_share(param_distribution, share)
        value = self._independent.sample_independent(study, trial, param_name, stored)
        if stored is param_distribution:
            return value
        return as_declared(param_distribution, value)

    def recommend(self, study: Study) -> dict[str, Any]:
        """The parameters of the search's incumbent, which `optuna.trial.FixedTrial` accepts.

        Without noise, those are the best trial's. With noise that is only the luckiest, and they
        are those of the complete trial nearest to the incumbent. Parameters that the objective has
        gained since come from later trials.

        Raises:
            ValueError: If the study has several objectives, or no complete trial.
        """
        if len(study.directions) > 1:
            raise ValueError("Several objectives have no one answer: use study.best_trials.")
        with self._lock:
            history = self._history_of(study)
            complete = [trial for trial in history.finished if trial.state == TrialState.COMPLETE]
            if not complete:
                raise ValueError("No trial is complete yet.")
            fixed = {*self._replay.scope.pinned} if self._replay else set()
            scope = history.scope(history.searched_parameters(), fixed)
            chosen = None
            if self._noisy and scope.searched:
                chosen = self._replay_of(study, scope).nearest_to_incumbent(complete)
            declared = dict(self._declared)
        params = recommended_params(chosen, complete, _signs(study)[0])
        for name in params.keys() & declared.keys():
            params[name] = as_declared(declared[name], params[name])
        return params

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Passed on to the independent sampler."""
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store where the trial ended among the others, and pass the call on."""
        with self._lock:
            history = self._history_of(study)
            running = sum(x.state == TrialState.RUNNING for x in history.unfinished)
            counts = len(history.finished), len(history.finished) + running
        if counts != history.counts_at_end(trial):
            study._storage.set_trial_system_attr(trial._trial_id, history.attribute, counts)
        self._suggested.pop((study.study_name, trial.number), None)
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Reseed the independent sampler. Workers share CatCMA's seed, but not its points."""
        self._independent.reseed_rng()

    def __getstate__(self) -> dict[str, Any]:
        kept = "_seed", "_population_size", "_surrogate", "_noisy", "_independent"
        return {name: vars(self)[name] for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have no `_noisy`.
        vars(self).update({"_noisy": False} | state, _lock=threading.Lock())
        self._clear_study_state()

    def _clear_study_state(self) -> None:
        """Drop all that was derived from a study. It is rebuilt from the trials when needed."""
        self._study_identity: tuple[_StudyRecord, str, BaseStorage] | None = None
        self._history = History()
        self._replay = None
        # The points of running trials, by the name of the study and the number of the trial.
        self._suggested: dict[tuple[str, int], dict[Parameter, Value]] = {}
        # For those trials too, the names in the relative search space until that is sampled.
        self._offered: dict[tuple[str, int], set[str]] = {}
        # The objective's own container choices, by name: a storage may turn tuples into lists.
        self._declared: dict[str, BaseDistribution] = {}

    def _history_of(self, study: Study) -> History:
        """The study's history, brought up to date. Call it with the lock held.

        One sampler may serve several studies in turn, and starts afresh whenever the study changes.
        """
        identity = self._record(study), study.study_name, study._storage
        if identity != self._study_identity:
            if len(study.directions) > 1:  # refuse bad settings before the first trial
                size, count = self._population_size, len(study.directions)
                ParetoCatCMA(Float(), objectives=count, population_size=size)
            self._clear_study_state()
            self._study_identity = identity
            # Trials that are copied from another study must not bring its counts.
            self._history = History(f"{_STUDY_KEY}:{identity[0]['id']}")
        # Under Hyperband, `study` shows the trials of one bracket only.
        self._history.update(study._storage.get_all_trials(study._study_id, deepcopy=False))
        return self._history

    def _replay_of(self, study: Study, scope: Scope) -> Replay:
        """The replay of the study that `_history_of` last read. Call it with the lock held."""
        assert self._study_identity is not None
        if self._replay is None or self._replay.scope != scope:
            options = {"population_size": self._population_size, "surrogate": self._surrogate}
            seed, signs = self._study_identity[0]["seed"], _signs(study)
            self._replay = Replay(self._history, scope, seed, signs, noisy=self._noisy, **options)
        return self._replay

    def _record(self, study: Study) -> _StudyRecord:
        """The record in the study, written first if there is none. Refuses a newer format."""
        record = study._storage.get_study_system_attrs(study._study_id).get(_STUDY_KEY)
        if record is None:
            seed = secrets.randbits(32) if self._seed is None else self._seed
            record = {"version": _FORMAT_VERSION, "seed": seed, "id": uuid.uuid4().hex}
            study._storage.set_study_system_attr(study._study_id, _STUDY_KEY, record)
        if record["version"] > _FORMAT_VERSION:
            raise ValueError(
                f"The study has the newer format {record['version']}, and this catcma_jax reads up"
                f" to {_FORMAT_VERSION}. Upgrade catcma-jax."
            )
        return cast(_StudyRecord, record)


def _always_enqueued(history: History, trial: FrozenTrial) -> set[str]:
    """The names that `enqueue_trial` has fixed at one value, in this trial and the last few."""
    recent = [trial, *history.finished[-_TRIALS_TO_PIN:]]
    fixed = [
        {(k, repr(v)) for k, v in x.system_attrs.get("fixed_params", {}).items()} for x in recent
    ]
    return {name for name, _ in set.intersection(*fixed)}


def _signs(study: Study) -> list[int]:
    """For each objective, the factor that turns its values into ones to minimise."""
    return [-1 if direction == StudyDirection.MAXIMIZE else 1 for direction in study.directions]
