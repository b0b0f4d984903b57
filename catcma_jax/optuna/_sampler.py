"""The sampler: what it keeps in a study, and which point each trial gets."""

import secrets
import threading
import uuid
from collections.abc import Sequence
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, TPESampler
from optuna.search_space import intersection_search_space
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from catcma_jax import CatCMA, Float, _checks
from catcma_jax.optuna._replay import Replay

_FORMAT_VERSION = 1
_STUDY_KEY = "catcma_jax"  # {"version", "seed", "id"}
_TRIAL_KEY = "catcma_jax:generation"  # [parameters in the search, generation]
_MOST_SURROGATE_PARAMETERS = 40


class CatCMASampler(BaseSampler):
    """An Optuna sampler for studies with one objective.

    CatCMA searches the parameters that all complete trials share. Its state follows from the
    study's trials, so a new process carries on where another stopped, and several can share one.

    Args:
        seed: The seed of a new study. A study that has one already keeps it.
        population_size: As in `CatCMA`.
        surrogate: As in `CatCMA`. It defaults to `True` for up to 40 parameters.
        independent_sampler: For the first trial and for conditional parameters. It defaults to
            Optuna's `TPESampler`.
    """

    def __init__(
        self,
        seed: int | None = None,
        *,
        population_size: int | None = None,
        surrogate: bool | None = None,
        independent_sampler: BaseSampler | None = None,
    ) -> None:
        self._seed = None if seed is None else _checks.whole_number("seed", seed, 0, 2**32 - 1)
        # Refuse bad settings now, and not in the middle of a study.
        CatCMA(Float(), population_size=population_size, surrogate=surrogate is None or surrogate)
        self._population_size, self._surrogate = population_size, surrogate
        self._independent = independent_sampler or TPESampler(seed=self._seed)
        self._lock = threading.Lock()
        self._cached: tuple[Any, Replay] | None = None

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """The parameters that every complete trial has, apart from constants."""
        self._raise_error_if_multi_objective(study)
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: d for name, d in shared.items() if not d.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The next unused point of the current generation."""
        self._raise_error_if_multi_objective(study)
        with self._lock:
            record = self._record(study)
            if not search_space:
                return {}
            trials, replay = (
                study.get_trials(deepcopy=False),
                self._replay(study, record, search_space),
            )
            replay.catch_up(trials)
            tag = [len(search_space), replay.generation]
            study._storage.set_trial_system_attr(trial._trial_id, _TRIAL_KEY, tag)
            return replay.suggest(
                sum(_holds_a_place(t, tag) for t in trials if t.number < trial.number)
            )

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A parameter outside the shared ones, from the independent sampler."""
        self._raise_error_if_multi_objective(study)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Passed on to the independent sampler."""
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Passed on to the independent sampler."""
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        """Reseed the independent sampler. Workers share CatCMA's seed, but not its points."""
        self._independent.reseed_rng()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_cached": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _record(self, study: Study) -> dict[str, Any]:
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
        return record

    def _replay(
        self, study: Study, record: dict[str, Any], space: dict[str, BaseDistribution]
    ) -> Replay:
        identity = (record["id"], study.study_name, study._storage, dict(space))
        if self._cached is None or self._cached[0] != identity:
            surrogate = self._surrogate
            if surrogate is None:
                surrogate = len(space) <= _MOST_SURROGATE_PARAMETERS
            sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
            arguments = {"population_size": self._population_size, "surrogate": surrogate}
            self._cached = identity, Replay(dict(space), record["seed"], sign, **arguments)
        return self._cached[1]


def _holds_a_place(trial: FrozenTrial, tag: list[int]) -> bool:
    """Whether a trial has a point of this generation, or may be about to take one."""
    if _TRIAL_KEY in trial.system_attrs:
        return trial.system_attrs[_TRIAL_KEY] == tag
    return trial.state == TrialState.RUNNING
