"""The compiled half of the Python loop.

Each array that crosses a jitted call costs microseconds, and so does each operation of NumPy. So
the runs stay packed, and a generation crosses as one table, `(lanes, λ, columns)`. It is float64,
which holds any code exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.lanes import lanes_first, lanes_last
from catcma_jax._kernels.packing import Packed, pack
from catcma_jax._optimiser import run
from catcma_jax._optimiser.inputs import saturated
from catcma_jax._optimiser.outcome import Outcome
from catcma_jax._optimiser.plan import Plan
from catcma_jax._optimiser.run import Draw
from catcma_jax._optimiser.team import steps_of
from catcma_jax._running import devices, returns
from catcma_jax._running import search as searches
from catcma_jax._running.compiling import compiled_together
from catcma_jax._running.generation import Generation
from catcma_jax._running.search import Search, Stage
from catcma_jax._space.point import Point
from catcma_jax._space.variable import integer_type

_SMALL = 4096  # elements of an array that is copied faster than it is passed


class Standing(NamedTuple):
    """How one run stands, as floats. They end each row of a drawn table."""

    status: Any
    generation: Any
    evaluations: Any
    best: Any
    is_due: Any  # for a restart
    key_high: Any
    key_low: Any

    @property
    def key(self) -> np.ndarray:
        """The `(2,)` words of the objective's key."""
        return np.array([self.key_high, self.key_low], np.uint32)


class Stepper:
    """The runs of one stage, and the generation that they have drawn.

    A drawn row is a point's codes, its noise and its origin, and then its run's `Standing`.

    Attributes:
        standings: Each run's, once they have drawn.
    """

    def __init__(self, stage: Stage, search: Search) -> None:
        stage, search = jax.device_get((stage, search))
        self._plan, self._inits = stage.plan, stage.inits
        self._shared = pack(stage.replace(inits=None), (), _SMALL)
        self._runs = pack(search, (), _SMALL)
        self._buffers, self._kinds = self._runs.buffers, _kinds(stage.plan)
        self._programs: dict[Any, Callable[..., Any]] = {}
        self._table = np.zeros((len(search.status), stage.plan.size, _drawn_width(stage.plan)))
        self.standings: list[Standing] = []

    def search(self) -> Search:
        """The runs, in NumPy."""
        return self._runs.replace(buffers=jax.device_get(self._buffers)).unpack(lanes=False)

    def take_draws_of(self, other: "Stepper") -> None:
        """Go on from the generation that another has drawn, for the same space."""
        self._table, self.standings = other._table, other.standings

    def draw(self) -> None:
        """Draw a generation for each run, having restarted those that are due."""
        self._compile()
        with devices.for_own_programs():
            self._draw(self._buffers)

    def points(self, lane: int) -> Point:
        """A copy of one run's `(λ, ...)` codes."""
        rows = self._table[lane]
        return Point(*[kind and rows[:, kind[0]].astype(kind[1]) for kind in self._kinds])

    def tell(self, generations: dict[int, Generation]) -> None:
        """Tell these runs their generations, and draw the next for all."""
        self._compile()
        table = self.told(generations)
        with devices.for_own_programs():
            buffers = self._programs[_update](*self._shared.buffers, *self._buffers, table)
            self._draw(buffers)

    def told(self, generations: dict[int, Generation]) -> np.ndarray:
        """The drawn table with further columns, for `heard`.

        They are the objectives and constraints, or NaN; the trial's generation and row; 1 if it has
        an outcome; and what its generation has cost.
        """
        plan, (lanes, size, drawn) = self._plan, self._table.shape
        unknown = [np.nan] * (plan.objectives + plan.constraints) + [0] * 4
        added = np.empty((lanes, size * len(unknown)))
        for lane in range(lanes):
            numbers, generation = unknown * size, generations.get(lane)
            cost = len(generation.paid()) if generation else 0
            for row, trial in generation.known() if generation else ():
                own = *_numbers(plan, trial.outcome), *trial.place[1:], 1, cost
                numbers[row * len(own) : (row + 1) * len(own)] = own
            added[lane] = numbers
        table = np.concatenate([self._table, added.reshape(lanes, size, -1)], axis=2)
        for lane, generation in generations.items():
            is_from_this_stage = generation.size == size
            for row in generation.replaced if is_from_this_stage else range(generation.size):
                codes = np.concatenate([x[row] for x in generation.points if x is not None])
                table[lane, row, : len(codes)] = codes
                origin = lane, row, drawn - 1 - len(Standing._fields)
                table[origin] = np.uint32(table[origin]) ^ run.FOREIGN
        return table

    def _draw(self, buffers: Any, may_restart: bool = True) -> None:
        table = np.asarray(self._programs[_draw](*self._shared.buffers, *buffers)[0])
        standings = list(map(Standing._make, table[:, 0, -len(Standing._fields) :].tolist()))
        if may_restart and any(each.is_due for each in standings):
            self._draw(self._restarted(buffers), may_restart=False)
        else:
            self._buffers, self._table, self.standings = buffers, table, standings

    def _restarted(self, buffers: Any) -> Any:
        """A short search never restarts, and so need not wait for this to compile."""
        shared = self._shared, self._inits
        if _restart not in self._programs:
            with devices.on_the_cpu():
                self._programs |= compiled_together({_restart: (*shared, self._runs)})
        return self._programs[_restart](*jax.tree.leaves(shared), *buffers)

    def _compile(self) -> None:
        if self._programs:
            return
        table = self.told({})
        with devices.on_the_cpu():
            self._shared = jax.device_put(self._shared)
            both = self._shared, self._runs
            self._programs = compiled_together({_update: (*both, table), _draw: both})


def heard(plan: Plan, table: jax.Array) -> tuple[Draw, Outcome, jax.Array, jax.Array]:
    """A told table's draw and outcomes, which runs are told, and what that cost each.

    The aux is the generation and row of each trial.
    """
    table, n = lanes_last(table), plan.coordinates.size
    point = Point(*(kind and table[:, kind[0]].astype(kind[1]) for kind in _kinds(plan)))
    widths = [n + len(plan.heights), n, 1, len(Standing._fields), plan.objectives, plan.constraints]
    parts: list[Any] = jnp.split(table, np.cumsum([*widths, 2, 1]), axis=1)
    _, noise, origin, _, fitness, constraints, places, is_told, cost = parts
    noise, fitness, constraints = (
        saturated(jnp, x, plan.dtype) if x.size else None
        for x in (noise, fitness if plan.team else fitness[:, 0], constraints)
    )
    outcomes = Outcome(fitness, constraints, {"trial": places.astype(jnp.int32)})
    drawn = Draw(plan.at_rest(point), noise, origin[:, 0].astype(jnp.uint32))
    return drawn, outcomes, is_told.max(axis=(0, 1)) > 0, cost.max(axis=(0, 1)).astype(jnp.int32)


def _draw(shared: Packed, runs: Packed) -> jax.Array:
    stage, search = shared.unpack(lanes=False), runs.unpack(lanes=False)
    plan, own = stage.plan, search.run
    point, noise, origin = steps_of(plan).draw(plan, own)
    facts = search.status, own.generation, own.evaluations, own.judge.standing
    standing = Standing(*facts, searches.is_due(stage, search), *run.objective_key(own))
    columns = [*jax.tree.leaves((point, noise)), origin[:, None]]
    columns += [jnp.broadcast_to(x, origin[:, None].shape) for x in standing]
    return lanes_first(jnp.concatenate(columns, axis=1, dtype=jnp.float64))


def _update(shared: Packed, runs: Packed, table: jax.Array) -> Packed:
    stage, search = shared.unpack(lanes=False), runs.unpack(lanes=False)
    drawn, outcomes, is_told, cost = heard(stage.plan, table)
    told = is_told if len(table) > 1 else None
    return pack(searches.update(stage, search, drawn, outcomes, told, cost), (), _SMALL)


def _restart(shared: Packed, inits: Any, runs: Packed) -> Packed:
    stage = shared.unpack(lanes=False).replace(inits=inits)
    return pack(searches.restart(stage, runs.unpack(lanes=False)), (), _SMALL)


def _kinds(plan: Plan) -> list[Any]:
    """The columns and the dtype of each kind of code, or `None`."""
    ends = plan.coordinates.first_level, plan.coordinates.size
    spans = zip((0, *ends), (*ends, ends[1] + len(plan.heights)), strict=True)
    types = plan.dtype, integer_type(plan.dtype), np.int32
    return [(slice(a, b), x) if b > a else None for (a, b), x in zip(spans, types, strict=True)]


def _drawn_width(plan: Plan) -> int:
    return 2 * plan.coordinates.size + len(plan.heights) + 1 + len(Standing._fields)


def _numbers(plan: Plan, outcome: Outcome) -> list[float]:
    """Its objectives and constraints. A bare failure stands for all of them."""
    fitness, constraints = outcome.fitness, outcome.constraints
    numbers = [fitness] * plan.objectives if type(fitness) is float else list(fitness)
    if plan.constraints:
        numbers += (
            [np.nan] * plan.constraints if constraints is None else [*returns.flat(constraints)]
        )
    return numbers
