"""A run of CatCMA, rebuilt from a study's finished trials.

The trials, in the order they finished, determine the state: each λ of them are told as one
generation, whoever drew them. So nothing else needs storing, and processes that share a study
cannot overwrite each other's work.

Trials that run side by side are treated as `minimize` treats the results of `workers`. Their times
of starting and finishing show which generation drew each, and so how late it is.
"""

import bisect
import datetime
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from optuna.trial import FrozenTrial, TrialState

from catcma_jax import CatCMA, Outcome, ParetoCatCMA
from catcma_jax._ask_tell.optimiser import from_parts, steps_of
from catcma_jax._configuration.components import is_noisy
from catcma_jax._core.generation import Draw
from catcma_jax._core.run import Run
from catcma_jax._minimize.devices import on_the_cpu
from catcma_jax._minimize.python.cache import EvaluationCache
from catcma_jax._results.state import ParetoState, State, checked_draw, to_run
from catcma_jax._space.point import Point
from catcma_jax.optuna import _encoding
from catcma_jax.optuna._config import space_and_config
from catcma_jax.optuna._encoding import Code
from catcma_jax.optuna._history import History, SearchedParameters
from catcma_jax.optuna._outcomes import TrialToOutcome
from catcma_jax.optuna._parameters import Parameter, Value, parameters_of

# This many trials, rounded up to whole generations, are drawn uniformly, so that a short study
# compiles nothing.
_STARTUP_TRIALS = 10
# A branch shows its parameters only when it is chosen. So the startup goes on until each choice
# that may select a branch has been made this many times, but for no more than this many trials.
_MIN_VISITS_PER_CHOICE, _MAX_STARTUP_TRIALS = 2, 50

Codes = dict[int, Code]  # by the index of the parameter among the searched ones


class _WaitingTrial(NamedTuple):
    """A finished trial that has yet to be told.

    Attributes:
        codes: Those of the searched parameters that it has.
        outcome: Its fitness and constraint values.
        finish_order: 1 for the study's first trial to finish, 2 for the second, and so on.
        number: Optuna's number for it, which gives the order in which trials started.
        started: When it did, and `finished` when it finished.
    """

    codes: Codes
    outcome: Outcome
    finish_order: int
    number: int
    started: datetime.datetime
    finished: datetime.datetime


class Replay:
    """The search of one study, for one set of searched parameters and of constraints.

    When either set changes, the sampler makes a new `Replay`, which reads the trials again.

    Args:
        history: The study's trials. The caller keeps it up to date.
        searched: The parameters to search.
        seed: The study's seed.
        signs: For each objective, 1 if the study minimises it and -1 if it maximises it.
        population_size: As in `CatCMASampler`, and so are `surrogate` and `noisy`.

    Attributes:
        searched: The parameters that it searches.
        constraints: The sorted names of the constraints that it obeys.
        generation: How many generations of trials have been told.
    """

    def __init__(
        self,
        history: History,
        searched: SearchedParameters,
        seed: int,
        signs: list[int],
        *,
        population_size: int | None,
        surrogate: bool | None,
        noisy: bool,
    ) -> None:
        self.searched, self.constraints, self.generation = searched, sorted(history.constraints), 0
        self._history, self._seed = history, seed
        self._distributions = {index: p.distribution for index, p in enumerate(searched)}
        with on_the_cpu():
            self._space, config = space_and_config(
                searched,
                objectives=len(signs),
                constraints=len(self.constraints),
                population_size=population_size,
                surrogate=surrogate,
                noisy=noisy,
            )
        self._conditions, self._is_noisy = config.conditions, is_noisy(config)
        self._is_multi_objective = bool(config.fitness_shape)
        kind = ParetoCatCMA if self._is_multi_objective else CatCMA
        self._opt: Any = from_parts(self._space, config, kind)
        # It has the number of the trial that took each point.
        self._evaluation_cache = EvaluationCache[int](config)
        self._to_outcome = TrialToOutcome(signs, self.constraints)
        self._state: State | ParetoState | None = None  # `None` during the startup trials
        self._trials_read = 0  # of `history.finished`
        self._last_told = 0  # the highest `finish_order` that the state has taken in
        self._waiting: list[_WaitingTrial] = []
        self._told_at: list[datetime.datetime] = []  # when each generation's last trial finished
        self._restarted_at = 0  # the generation
        self._populations: dict[int, dict[int, np.ndarray]] = {}  # this generation's, by batch
        self._warm_start_after_range_change(TrialToOutcome(signs, self.constraints))

    def suggest(self, number: int) -> dict[Parameter, Value]:
        """The values of the active searched parameters for the trial with this number.

        Without noise, no other trial has the same point, unless no unused one can be found.
        """
        self._tell_finished_trials()
        rng = np.random.default_rng([self._seed, number, len(self._distributions)])
        if self._state is None:
            codes = {i: _encoding.uniform_code(d, rng) for i, d in self._distributions.items()}
            # Take the least visited choice, with ties broken at random, to find every branch soon.
            for index, visits in self._visits_per_choice().items():
                codes[index] = int(np.argmin(visits + rng.random(len(visits))))
        else:
            # The row follows from the trial's number, so workers take different rows without
            # having to see each other's trials.
            batch, row = divmod(
                number - self._started_before_last_tell(), self._opt.population_size
            )
            codes = self._sampled_codes(batch, row)
        point, cache = self._rounded(self._point(codes)), self._evaluation_cache
        if not self._is_noisy and cache.add(point, number) != number:
            point = cache.new_point_near(point, rng, self._rounded) or point
            cache.add(point, number)
        return self._active_values(point)

    def incumbent(self) -> dict[Parameter, Value] | None:
        """The values of the active searched parameters at the best point, for one objective.

        It is `None` during the startup trials.
        """
        self._tell_finished_trials()
        return None if self._state is None else self._active_values(self._run().incumbent.point)

    def _run(self) -> Run:
        """The internals of the state of a single-objective search, as NumPy arrays."""
        return to_run(jax.device_get(self._state), lanes=False)

    def _active_values(self, point: Point) -> dict[Parameter, Value]:
        """Optuna's values for a point, without the parameters of branches that it does not take."""
        codes = self._space.params(self._space.plain(point))
        active = self._conditions and self._conditions.of(point, axis=-1)
        return {
            parameter: _encoding.to_value(parameter.distribution, codes[index])
            for index, (parameter, slot) in enumerate(
                zip(self.searched, self._space.slots, strict=True)
            )
            if not active or getattr(active, slot.kind)[slot.span.start]
        }

    def _warm_start_after_range_change(self, to_outcome: TrialToOutcome) -> None:
        """If an unconditional parameter's range has changed, start around the best earlier trials.

        The trials up to the last with an old range are then not told as generations, since they
        were drawn in another space. If too few of them have a value, this does nothing.
        `to_outcome` is a converter for this use alone, as it remembers the trials it has seen.
        """
        trials = self._history.finished
        names = {p.name for p, condition in self.searched.items() if not condition}
        with_old_range = [
            finish_order
            for finish_order, trial in enumerate(trials, 1)
            if any(p.name in names and p not in self.searched for p in parameters_of(trial))
        ]
        before = trials[: max(with_old_range, default=0)]
        earlier = [
            (self._codes(trial), outcome)
            for trial in before
            if trial.state == TrialState.COMPLETE
            and np.all(np.less((outcome := to_outcome(trial)).fitness, math.inf))
        ]
        if len(earlier) >= _STARTUP_TRIALS:
            with on_the_cpu():
                self._state = self._opt.init(self._seed, earlier=earlier)
            self._trials_read = self._last_told = len(before)
            for trial in before:
                self._cache_point(trial)

    def _tell_finished_trials(self) -> None:
        """Read the newly finished trials, and tell as many whole generations as are waiting."""
        for trial in self._history.unfinished:
            self._cache_point(trial)
        for trial in self._history.finished[self._trials_read :]:
            self._trials_read += 1
            codes = self._cache_point(trial)
            # A value out of range has no code, and its trial is not told.
            if codes and len(codes) == len(self.searched.keys() & parameters_of(trial)):
                assert trial.datetime_complete is not None
                times = trial.datetime_start or trial.datetime_complete, trial.datetime_complete
                numbers = self._trials_read, trial.number
                self._waiting.append(
                    _WaitingTrial(codes, self._to_outcome(trial), *numbers, *times)
                )
        if self._state is None and self._is_starting_up():
            return
        with on_the_cpu():
            while trials := self._next_generation():
                self._tell(trials)

    def _next_generation(self) -> list[_WaitingTrial]:
        """Take the first λ waiting trials out of the queue, or none if there are fewer.

        Those that began before the last restart would pull the new search back. They are taken out
        first, and only offered to the incumbent.
        """
        size = self._opt.population_size
        obsolete = [x for x in self._waiting if self._drawn_in(x) < self._restarted_at]
        current = [x for x in self._waiting if self._drawn_in(x) >= self._restarted_at]
        if len(current) < size:
            return []
        last = current[size - 1].finish_order
        self._waiting = [x for x in self._waiting if x.finish_order > last]
        obsolete = [] if self._is_noisy else [x for x in obsolete if x.finish_order < last]
        for first in range(0, len(obsolete), size):
            rows = list(itertools.islice(itertools.cycle(obsolete[first : first + size]), size))
            assert self._state is not None
            new = steps_of(self._opt).record(self._state, *self._encoded(self._state, rows))
            self._state = new.replace(rates=self._state.rates)
        return current[:size]

    def _drawn_in(self, trial: _WaitingTrial) -> int:
        """How many generations had been told when a trial started."""
        return bisect.bisect_right(self._told_at, trial.started)

    def _started_before_last_tell(self) -> int:
        """How many trials had started when the last generation was told."""
        history, count = self._history, self._last_told
        for trial in history.finished[count:] + history.unfinished if self._told_at else ():
            count += trial.datetime_start is not None and trial.datetime_start < self._told_at[-1]
        return count

    def _is_starting_up(self) -> bool:
        """Whether more uniformly drawn trials must finish before the first generation is told."""
        size = self._opt.population_size
        needed = size * math.ceil(_STARTUP_TRIALS / size)
        if any(min(x) < _MIN_VISITS_PER_CHOICE for x in self._visits_per_choice().values()):
            needed = max(needed, _MAX_STARTUP_TRIALS)
        return len(self._waiting) < needed

    def _visits_per_choice(self) -> dict[int, list[int]]:
        """How many complete trials made each choice, by the index of the categorical parameter.

        It covers the parameters that may select a branch: known parents, and conditional ones,
        whose own branches may not have shown yet.
        """
        parents = {condition.parent for condition in self.searched.values() if condition}
        return {
            index: self._history.counts.times_chosen(parameter, len(choices))
            for index, (parameter, condition) in enumerate(self.searched.items())
            if (choices := getattr(parameter.distribution, "choices", ()))
            and (condition or parameter in parents)
        }

    def _tell(self, trials: list[_WaitingTrial]) -> None:
        """Update the state with one generation of λ trials, and restart it if that is due."""
        opt = self._opt
        state = opt.init(self._seed) if self._state is None else self._state
        # Each row of a multi-objective generation belongs to one member run, and the trials took
        # the rows in the order of their numbers.
        rows = sorted(trials, key=lambda x: x.number) if self._is_multi_objective else trials
        delay = np.asarray(np.mean([self.generation - self._drawn_in(trial) for trial in trials]))
        new = steps_of(opt).tell(state, *self._encoded(state, rows), delay)
        self._state, self._populations = new.replace(rates=state.rates), {}
        self._told_at.append(max([trials[-1].finished, *self._told_at[-1:]]))
        self._last_told, self.generation = trials[-1].finish_order, self.generation + 1
        if not self._is_multi_objective and self._run().is_restart_due(fresh=False):
            self._state, self._restarted_at = opt.restart(self._state), self.generation

    def _encoded(
        self, state: State | ParetoState, trials: list[_WaitingTrial]
    ) -> tuple[Draw, Outcome]:
        """λ trials as injected points, and their outcomes."""
        opt, is_multi_objective = self._opt, self._is_multi_objective
        points = [trial.codes for trial in trials]
        if any(len(codes) < len(self._distributions) for codes in points):
            # A trial says nothing of a parameter that it did not ask for. It gets the centre's
            # value, or with several objectives the one that its row's member run draws.
            fill = opt.ask(state).params if is_multi_objective else opt.centre(state)
            fill = jax.device_get(fill)
            points = [
                {index: x[row] if is_multi_objective else x for index, x in fill.items()} | codes
                for row, codes in enumerate(points)
            ]
        columns = {
            index: np.array([codes[index] for codes in points]) for index in self._distributions
        }
        fitness = np.array([x.outcome.fitness for x in trials], float)
        constraints = np.array([x.outcome.constraints for x in trials], float)
        draw = checked_draw(opt.encode(state, columns), self._space)
        return draw, Outcome(fitness, constraints if self.constraints else None)

    def _sampled_codes(self, batch: int, row: int) -> Codes:
        """One row of a population that is drawn from the current state.

        Batch 0 is the state's own population. When trials run side by side, more than λ start in
        one generation, so each other batch is a further population with a seed of its own.
        """
        if batch not in self._populations:
            rng = np.random.default_rng([self._seed, self.generation, batch % 2**32])
            assert self._state is not None
            with on_the_cpu():
                population = self._opt.ask(self._state, int(rng.integers(2**62)) if batch else None)
                self._populations[batch] = jax.device_get(population.params)
        return {index: column[row] for index, column in self._populations[batch].items()}

    def _cache_point(self, trial: FrozenTrial) -> Codes:
        """Record a trial's point so that it is not suggested again, and return the trial's codes.

        If the trial has parameters that vary and are not searched, the point is released instead:
        with other values of those, it would be a new evaluation.
        """
        codes = self._codes(trial)
        if any(not p.distribution.single() for p in parameters_of(trial) if p not in self.searched):
            self._evaluation_cache.remove(self._point(codes))
        else:
            self._evaluation_cache.add(self._point(codes), trial.number)
        return codes

    def _codes(self, trial: FrozenTrial) -> Codes:
        """The codes of those of a trial's values that are searched and within the current ranges.

        A conditional parameter needs the same distribution too, since its name may have another in
        another branch.
        """
        codes = {
            index: _encoding.to_code(distribution, trial.params[name])
            for index, ((name, distribution), condition) in enumerate(self.searched.items())
            if name in trial.params and (not condition or trial.distributions[name] == distribution)
        }
        return {index: code for index, code in codes.items() if code is not None}

    def _point(self, codes: Codes) -> Point:
        """The optimiser's arrays for these codes, with a placeholder for each missing one."""
        return self._space.partial_point(codes, "trial")

    def _rounded(self, point: Point) -> Point:
        """The point after a round trip through Optuna's values, as a trial would give it back."""
        pairs = zip(self._distributions.items(), self._space.plain(point), strict=True)
        codes = {i: _encoding.to_code(d, _encoding.to_value(d, x)) for (i, d), x in pairs}
        return self._space.partial_point(codes, "trial")
