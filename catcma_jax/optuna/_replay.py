"""A run of CatCMA, rebuilt from a study's finished trials.

The trials, in the order they finished, determine the state. So nothing else needs storing, and
processes that share a study cannot overwrite each other's work.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from catcma_jax import CatCMA, State, Status
from catcma_jax.optuna import _parameters

# So many trials, in whole generations, are drawn evenly: a short study then compiles nothing.
_STARTUP_TRIALS = 10


class Replay:
    """The search of one study over one set of distributions.

    Attributes:
        generation: How many generations of trials have been told.
    """

    def __init__(
        self, distributions: dict[str, BaseDistribution], seed: int, sign: int, **arguments: Any
    ) -> None:
        self.generation = 0
        self._distributions, self._seed, self._sign = distributions, seed, sign
        with jax.enable_x64(True):
            space = [_parameters.variable(d) for d in distributions.values()]
            self._opt = CatCMA(space, **arguments)
        self._state: State | None = None
        self._known: set[int] = set()
        self._waiting: list[tuple[list[Any], float]] = []
        self._lowest, self._highest, self._last_step = math.inf, -math.inf, 0
        self._asked: dict[int, Any] = {}

    def catch_up(self, trials: Sequence[FrozenTrial]) -> None:
        """Tell the optimiser of every whole generation among the finished trials."""
        news = [t for t in trials if t.number not in self._known and t.state.is_finished()]
        for trial in sorted(news, key=lambda t: (t.datetime_complete, t.number)):
            self._known.add(trial.number)
            if (codes := self._codes(trial)) is not None:
                self._waiting.append((codes, self._fitness(trial)))
        size = self._opt.population_size
        if self._state is None and len(self._waiting) < size * math.ceil(_STARTUP_TRIALS / size):
            return
        while len(self._waiting) >= size:
            self._tell(*zip(*self._waiting[:size], strict=True))
            self._waiting, self._asked = self._waiting[size:], {}
            self.generation += 1

    def suggest(self, place: int) -> dict[str, Any]:
        """The parameters of the `place`-th trial to start in this generation."""
        batch, row = divmod(place, self._opt.population_size)
        distributions = self._distributions
        if self._state is None:
            rng = np.random.default_rng([self._seed, place, len(distributions)])
            codes = [_parameters.uniform_code(d, rng) for d in distributions.values()]
        else:
            if batch not in self._asked:
                # More trials than λ start in a generation when they run side by side.
                key = int(
                    np.random.default_rng([self._seed, self.generation, batch]).integers(2**62)
                )
                with jax.enable_x64(True):
                    population = self._opt.ask(self._state, key if batch else None)
                self._asked[batch] = jax.device_get(population.params)
            codes = [column[row] for column in self._asked[batch]]
        pairs = zip(distributions.items(), codes, strict=True)
        return {name: _parameters.to_value(d, code) for (name, d), code in pairs}

    def _tell(self, points: Sequence[list[Any]], fitness: Sequence[float]) -> None:
        opt = self._opt
        with jax.enable_x64(True):
            state = opt.init(self._seed) if self._state is None else self._state
            population = opt.encode(
                state, [np.array(column) for column in zip(*points, strict=True)]
            )
            state = opt.tell(state, population, fitness)
            self._state = state if int(state.status) == Status.RUNNING else opt.restart(state)

    def _codes(self, trial: FrozenTrial) -> list[Any] | None:
        if any(trial.distributions.get(name) != d for name, d in self._distributions.items()):
            return None
        codes = [
            _parameters.to_code(d, trial.params[name]) for name, d in self._distributions.items()
        ]
        return None if None in codes else codes

    def _fitness(self, trial: FrozenTrial) -> float:
        """Pruned trials rank behind complete ones, the earliest last; failed ones behind all."""
        self._last_step = max(self._last_step, trial.last_step or 0)
        if trial.state == TrialState.COMPLETE and trial.value is not None:
            value = self._sign * trial.value
            if math.isfinite(value):
                self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
            return value
        if trial.state != TrialState.PRUNED or self._lowest > self._highest:
            return math.nan
        unfinished = 1 - (trial.last_step or 0) / (self._last_step + 1)
        return self._highest + unfinished * (
            self._highest - self._lowest or abs(self._highest) or 1
        )
