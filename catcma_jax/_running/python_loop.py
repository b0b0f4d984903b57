"""The loop for any Python function. It keeps each single evaluation, and makes none twice."""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._optimiser import run
from catcma_jax._optimiser.inputs import saturated
from catcma_jax._optimiser.opening import Opening
from catcma_jax._optimiser.outcome import Outcome
from catcma_jax._optimiser.run import Draw
from catcma_jax._optimiser.state import signed
from catcma_jax._optimiser.stopping import Status, is_finished
from catcma_jax._running import devices, loop
from catcma_jax._running import search as searches
from catcma_jax._running.checkpoint import Checkpoint
from catcma_jax._running.compiling import hastily_compiled
from catcma_jax._running.devices import Placement
from catcma_jax._running.evaluation import Call, evaluate
from catcma_jax._running.generation import Generation, Tally
from catcma_jax._running.ledger import Ledger
from catcma_jax._running.loop import Loop, Progress
from catcma_jax._running.objective import Objective
from catcma_jax._running.pauses import interrupts_held
from catcma_jax._running.result import Result, Snapshot, make_result
from catcma_jax._running.search import Search, Stage
from catcma_jax._running.trials import Trial, Trials
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space


class _News(NamedTuple):
    """What the host needs of each run: its next points and their key, and how it stands."""

    point: Point
    key: Any
    status: Any
    generation: Any
    evaluations: Any
    best: Any


class PythonLoop(Loop):
    """It pauses after each generation.

    Its runs learn from whole generations only. What an unfinished one has found shows in results,
    and a resumed search draws it again and finds those trials in the journal.
    """

    def __init__(
        self,
        space: Space,
        stages: list[Stage],
        runs: int | None,
        checkpoint: Checkpoint | None,
        objective: Objective,
        executor: Executor | None,
    ) -> None:
        super().__init__(space, stages, devices.side_by_side(runs), checkpoint)
        self._objective, self._executor, self._budget = (
            objective,
            executor,
            int(stages[0].marks[-1]),
        )
        plan = stages[0].plan
        # With noise or a key, a point has another value each time.
        ledgers = [
            None if plan.noisy or objective.with_key else Ledger(plan) for _ in range(runs or 1)
        ]
        self._tallies = [Tally(lane, ledger) for lane, ledger in enumerate(ledgers)]
        self._trials = Trials(space)
        self._ahead: dict[tuple[int, int, int], Trial] = {}  # in the journal, and not yet drawn
        self._untold: dict[int, Generation] = {}
        self._news: Any = None
        self._noise: Any = None

    def begin(self, key: Any, opening: Opening, target: Any) -> None:
        # With noise no single value is the answer, or reaches the target.
        self._target = np.nan if self.stage.plan.noisy else float(target)
        with devices.on_the_cpu():
            self.stages = self.placement.put(self.stages)
            aux = {"trial": np.full(2, -1, np.int32)}  # the answer's generation and row
            search = self.first_runs(key, opening, target, aux, held=True)
        generations = np.asarray(search.run.generation)
        for trial in self.checkpoint.open_journal() if self.checkpoint else ():
            lane, generation, _ = trial.place
            if generation < generations[lane]:
                self._tallies[lane].recall(trial)
                self._trials.add(trial)
            else:
                self._ahead[trial.place] = trial
        self.search = search
        self.save()  # before anything is paid for, in case it cannot be written

    def advance(self, deadline: float) -> Progress:
        if self._news is None:
            self._step({})
        while True:
            self._generation(deadline)
            going = self._open() & (self._news.status == Status.RUNNING)
            waiting = self._open() & is_finished(self._news.status) & self.has_next_stage
            if waiting.any() and not going.any():
                with devices.on_the_cpu():
                    self.enter_next_stage()
                self._step({})
            # A pause in mid replay would show, or end with, less than is known.
            if not (going | waiting).any() or not self._is_replaying(going | waiting):
                break
        spent, best = self._news.evaluations.copy(), self._news.best.copy()
        for lane, generation in self._untold.items():
            values = [trial.outcome.fitness for trial in generation.paid(self._target)]
            spent[lane] += len(values)
            best[lane] = np.nanmin([best[lane], *(() if self.stage.plan.noisy else values)])
        return Progress.of(np, going | waiting, spent, best)

    def result(self, stop: Status) -> Result:
        shot = self._snapshot(stop, self._untold)
        untold = [t for generation in self._untold.values() for t in generation.paid(self._target)]
        by_place, auxes = {trial.place: trial for trial in untold}, []
        for lane, (generation, row) in enumerate(shot.aux["trial"].reshape(-1, 2).tolist()):
            trial = by_place.get((lane, generation, row)) or self._trials.at(
                (lane, generation, row)
            )
            auxes.append(trial and trial.outcome.aux)
        return make_result(shot, self.space, trials=self._trials.so_far(untold, auxes))

    def save(self) -> None:
        if self.checkpoint:
            held = self._snapshot(Status.RUNNING, {}) if self._untold else None
            shown = self._snapshot(Status.RUNNING, self._untold)
            self.checkpoint.save(self.number, self.stage.marks, shown, held)

    def _generation(self, deadline: float) -> None:
        """Draw on the last step's points, evaluate the new ones, and tell what is whole."""
        news, current = self._news, {}
        for lane in np.flatnonzero(self._open() & (news.status == Status.RUNNING)).tolist():
            points = Point(*(None if x is None else x[..., lane].copy() for x in news.point))
            left = self._budget - int(news.evaluations[lane])
            current[lane] = self._tallies[lane].settle(
                int(news.generation[lane]),
                points,
                self.stage.plan.size,
                left,
                self._ahead,
                news.key[:, lane],
            )
        self._untold |= current
        calls = [
            call for lane, each in current.items() for call in self._calls(each, news.key[:, lane])
        ]

        def is_needed(call: Call) -> bool:
            first = call.trials[0]
            return current[first.place[0]].reaches(first, self._target)

        evaluate(self._objective.fn, calls, self._executor, self._finish, is_needed, deadline)
        whole = {lane: each for lane, each in current.items() if each.is_whole(self._target)}
        if whole:
            with interrupts_held():
                self._step(whole)
                for lane, generation in whole.items():
                    del self._untold[lane]
                    for trial in generation.new:
                        self._trials.add(trial)

    def _calls(self, generation: Generation, key: np.ndarray) -> Iterator[Call]:
        space, objective = self.space, self._objective
        wanted = [
            t for t in generation.new if t.outcome is None and generation.reaches(t, self._target)
        ]
        if not wanted:
            return
        with devices.on_the_cpu():
            rest = objective.arguments(None, key)[1:]
        if objective.batched:
            points = jax.tree.map(lambda *rows: np.stack(rows), *(trial.point for trial in wanted))
            yield Call(wanted, (space.params(space.plain(points, (len(wanted),))), *rest))
        else:
            yield from (Call([t], (space.params(space.plain(t.point)), *rest)) for t in wanted)

    def _finish(self, call: Call, value: Any) -> None:
        outcomes = self._objective.outcomes(value, len(call.trials))
        for trial, outcome in zip(call.trials, outcomes, strict=True):
            trial.outcome = outcome
        if self.checkpoint:
            self.checkpoint.journal.append(call.trials)

    def _step(self, whole: dict[int, Generation]) -> None:
        """Tell these runs their generations, and draw the next for all."""
        told = np.isin(np.arange(self.placement.lanes), list(whole))
        points, outcomes, cost = self._arrays(whole)
        foreign = np.zeros(outcomes.fitness.shape, bool)
        for lane, generation in whole.items():
            foreign[generation.replaced, lane] = True
        noise = (
            self._noise
            if whole
            else np.zeros(
                (len(foreign), self.stage.plan.coordinates.size, len(told)), self.space.dtype
            )
        )
        with devices.on_the_cpu():
            facts = points, noise, foreign, outcomes, told, cost
            self.search, self._noise, news = _step(self.stage, self.search, *facts)
        self._news = jax.tree.map(np.asarray, news)

    def _arrays(self, generations: dict[int, Generation]) -> tuple[Point, Outcome, np.ndarray]:
        """The points, outcomes and cost of some runs' generations. Other rows have NaN."""
        size, lanes = self.stage.plan.size, self.placement.lanes
        points = self.space.zeros((lanes, size))
        fitness, cost = np.full((size, lanes), np.nan), np.zeros(lanes, np.int32)
        places = np.zeros((size, 2, lanes), np.int32)
        for lane, generation in generations.items():
            cost[lane] = len(generation.paid(self._target))
            for codes, own in zip(points, generation.points, strict=True):
                if codes is not None:
                    codes[lane, : len(own)] = own
            for row, trial in generation.known(self._target):
                fitness[row, lane], places[row, :, lane] = trial.outcome.fitness, trial.place[1:]
        points = Point(*(None if x is None else x.transpose(1, 2, 0) for x in points))
        return (
            points,
            Outcome(saturated(np, fitness, self.space.dtype), aux={"trial": places}),
            cost,
        )

    def _snapshot(self, stop: Status, untold: dict[int, Generation]) -> Snapshot:
        stops = np.where([tally.is_spent for tally in self._tallies], Status.CONVERGED, stop)
        facts = stops.astype(np.int32), np.bool_(self.has_next_stage)
        with devices.on_the_cpu():
            shot = _finish(self.placement, self.stage, self.search, self._arrays(untold), *facts)
        shot = jax.tree.map(lambda x: np.asarray(x)[()], shot)
        return shot._replace(state=signed(shot.state, self.space, self.stage.plan))

    def _open(self) -> np.ndarray:
        """Which runs have neither an unfinished generation nor a space that is used up."""
        return np.array([not (t.is_spent or t.lane in self._untold) for t in self._tallies])

    def _is_replaying(self, going: np.ndarray) -> bool:
        return any(going[lane] for lane, _, _ in self._ahead)


@hastily_compiled
def _step(
    stage: Stage,
    search: Search,
    points: Point,
    noise: jax.Array,
    foreign: jax.Array,
    outcomes: Outcome,
    told: jax.Array,
    cost: jax.Array,
) -> tuple[Search, jax.Array, _News]:
    own = search.run.key[0]
    origin = jnp.where(foreign | stage.plan.surrogate, ~own, own)
    drawn = Draw(stage.plan.at_rest(points), noise if noise.size else None, origin)
    search, drawn = searches.draw(
        stage, searches.update(stage, search, drawn, outcomes, told, cost)
    )
    new = search.run
    facts = search.status, new.generation, new.evaluations, new.judge.outcome.fitness
    noise = noise if drawn.noise is None else drawn.noise
    return search, noise, _News(drawn.point, run.objective_key(new), *facts)


@hastily_compiled
def _finish(
    placement: Placement, stage: Stage, search: Search, untold: Any, *facts: Any
) -> Snapshot:
    return loop.snapshot(placement, searches.preview(stage, search, *untold), stage.marks, *facts)
