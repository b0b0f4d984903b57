"""The compiled steps of a search whose trials are evaluated in Python.

Each array that crosses a jitted call costs microseconds, and so does each operation of NumPy. So
the runs stay packed, and a generation crosses as one float64 table, `(runs, λ, columns)`.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _interrupts
from catcma_jax._ask_tell.inputs import saturated
from catcma_jax._checkpoint.stored_names import LINE
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw
from catcma_jax._core.outcome import Outcome
from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import lanes_first, lanes_last
from catcma_jax._kernels.packing import Packed, pack
from catcma_jax._kernels.program import Program
from catcma_jax._kernels.record import Array
from catcma_jax._results.outcomes import flat_values
from catcma_jax._results.trials import TrialRecord
from catcma_jax._search import devices
from catcma_jax._search import search as searches
from catcma_jax._search.compiling import Function, OfLeaves, compile_concurrently
from catcma_jax._search.search import Search
from catcma_jax._search.stages import Stage
from catcma_jax._space.point import Point, code_types

_SMALL = 4096  # elements of an array that is copied faster than it is passed
TrialsByRun = dict[int, list[TrialRecord]]


class RunSummary(NamedTuple):
    """What Python needs to know of one run after each draw, as floats.

    Attributes:
        status: The `Status` of its `Search`.
        generation: How many have been told.
        best: Its best feasible fitness.
        is_restart_due: 1 if it has to restart before the generation that it has drawn counts.
        continues_search: 1 if that restart goes on with the same search.
        key_high: The first word of the objective's key, and `key_low` the second.
    """

    status: float
    generation: float
    best: float
    is_restart_due: float
    continues_search: float
    key_high: float
    key_low: float


class _Told(NamedTuple):
    """The last columns of a row, which say what is told with its codes and its values.

    Attributes:
        line: The trial's place in the journal. A run that is told nothing has −1.
        is_given: Whether the caller chose the point.
        cost: How many evaluations all the run's rows took.
        delay: The mean number of generations that were told since those rows were drawn.
    """

    line: jax.Array
    is_given: jax.Array
    cost: jax.Array
    delay: jax.Array


class _Columns(NamedTuple):
    """Where each part lies in a row of the table. `_draw` fills those before `values`."""

    codes: slice
    z: slice
    is_injected: slice
    summary: slice
    values: slice
    told: slice

    @classmethod
    def of(cls, config: Config) -> "_Columns":
        n = config.coordinates.size
        widths = {
            "codes": config.code_count,
            "z": n,
            "is_injected": 1,
            "summary": len(RunSummary._fields),
            "values": config.objectives + config.constraints,
            "told": len(_Told._fields),
        }
        ends = zip(widths.items(), itertools.accumulate(widths.values()), strict=True)
        return cls(**{name: slice(end - width, end) for (name, width), end in ends})


class Steps:
    """The runs of one stage. A step that raises leaves them as they were.

    Args:
        stage: The runs'.
        search: The runs.
        search_began: How many generations each had been told when a restart last began a new
            search. It is kept up to date in place.
    """

    def __init__(self, stage: Stage, search: Search, search_began: list[int]) -> None:
        stage, search = jax.device_get((stage, search))
        config = self._config = stage.config
        self._inits = stage.inits
        self._runs = pack(search, (), _SMALL)
        with devices.on_the_cpu():
            self._stage = jax.device_put(pack(stage.replace(inits=None), (), _SMALL))
            self._first_batch = jax.device_put(np.uint32(0))
        self._buffers: Sequence[Array] = self._runs.buffers
        self._search_began = search_began
        self._columns = _Columns.of(config)
        shape = len(search.status), config.population_size, self._columns.told.stop
        self._table = np.full(shape, -1.0)
        self._summaries: list[RunSummary] = []
        self._programs: dict[Function, OfLeaves] = {}

    @property
    def summaries(self) -> list[RunSummary]:
        """One for each run. Asking for them restarts the runs that are due, and draws."""
        if not self._summaries:
            with devices.for_own_programs():
                self._draw(self._buffers)
        return self._summaries

    def search(self, untold: TrialsByRun | None = None) -> Search:
        """The runs in NumPy, with any `untold` trials offered to a copy of their incumbents."""
        buffers = self._offered(untold or {}, _record)
        return self._runs.replace(buffers=jax.device_get(buffers)).unpack(lanes=False)

    def draws(self, lane: int, batch: int) -> tuple[np.ndarray, RunSummary]:
        """The flat codes of λ points of one run's distribution, and the summary with their key.

        Batch 0 is the run's own generation, and each other `batch` has further points.
        """
        summary = self.summaries[lane]
        rows = self._table[lane]
        if batch:
            with devices.for_own_programs():
                rows = np.asarray(self._call(_draw, self._buffers, np.uint32(batch))[0])[lane]
            summary = RunSummary(*rows[0, self._columns.summary].tolist())
        # Only now, so that a `where` that fails keeps no result from being learned or shown.
        if self._config.region and (error := self._config.region.take_error()):
            self._summaries = []
            raise error
        return rows[:, self._columns.codes].copy(), summary

    def tell(self, generations: TrialsByRun) -> None:
        """Tell these runs λ finished trials each, and draw the next generation for all."""
        table = self._table.copy()
        for lane, trials in generations.items():
            drawn_in = sum(x.drawn_in for x in trials) / len(trials)
            self._fill(table[lane], trials, max(0, self.summaries[lane].generation - drawn_in))
        with devices.for_own_programs():
            self._draw(self._call(_update, self._buffers, table))

    def offer(self, trials: TrialsByRun, teaches: bool) -> None:
        """`BaseRun.record` of any number of finished trials, in these runs."""
        self._buffers = self._offered(trials, _teach if teaches else _record)
        self._summaries = []

    def _offered(self, trials: TrialsByRun, step: Function) -> Sequence[Array]:
        size = self._config.population_size
        buffers = self._buffers
        for first in range(0, max(map(len, trials.values()), default=0), size):
            table = self._table.copy()
            for lane, own in trials.items():
                if own[first : first + size]:
                    self._fill(table[lane], own[first : first + size], delay=0)
            self._compile({step: (self._runs, table)})
            with devices.for_own_programs():
                buffers = self._call(step, buffers, table)
        return buffers

    def _fill(self, rows: np.ndarray, trials: list[TrialRecord], delay: float) -> None:
        """Write up to λ trials into one run's rows of a table, repeating them if they are fewer."""
        config, columns = self._config, self._columns
        cost = sum([not x.is_free for x in trials])
        trials = (trials * math.ceil(len(rows) / len(trials)))[: len(rows)]
        codes = np.array([x.codes for x in trials])
        # A row keeps its sample z only if it has the very point that was drawn for it.
        if delay or codes.tobytes() != rows[:, columns.codes].tobytes():
            is_other = (codes != rows[:, columns.codes]).any(axis=1)
            rows[is_other | (delay > 0), columns.is_injected] = 1
            rows[:, columns.codes] = codes
        numbers: list[float | None] = []
        counts = config.objectives, config.constraints
        for trial in trials:
            numbers += flat_values(trial.outcome, *counts)  # type: ignore[arg-type]
            numbers += trial.outcome_line, trial.draw is None, cost, delay
        rows[:, columns.values.start :] = np.array(numbers, float).reshape(len(rows), -1)

    def _draw(self, buffers: Sequence[Array]) -> None:
        """Restart those of these runs that are due and draw from all, and only then keep them."""
        if _update not in self._programs:
            self._compile({_update: (self._runs, self._table), _draw: (self._runs, np.uint32(0))})
        table, summaries = self._drawn(buffers)
        if any(each.is_restart_due for each in summaries):
            self._compile({_restart: (self._runs, self._inits)})
            for lane, each in enumerate(summaries):
                if each.is_restart_due and not each.continues_search:
                    self._search_began[lane] = int(each.generation)
            buffers = self._call(_restart, buffers, *jax.tree.leaves(self._inits))
            table, summaries = self._drawn(buffers)
        self._buffers, self._table, self._summaries = buffers, table, summaries

    def _drawn(self, buffers: Sequence[Array]) -> tuple[np.ndarray, list[RunSummary]]:
        table = np.asarray(self._call(_draw, buffers, self._first_batch)[0])
        return table, list(map(RunSummary._make, table[:, 0, self._columns.summary].tolist()))

    def _call(self, step: Function, buffers: Sequence[Array], *others: object) -> list[jax.Array]:
        """Call a compiled step, under `devices.for_own_programs`."""
        return self._programs[step](*self._stage.buffers, *buffers, *others)

    def _compile(self, examples: dict[Function, tuple[object, ...]]) -> None:
        """Compile those steps that are not yet, for arguments like these after the stage."""
        if new := {f: (self._stage, *x) for f, x in examples.items() if f not in self._programs}:
            with devices.on_the_cpu():
                self._programs |= _interrupts.interruptible(compile_concurrently, new)


def _draw(packed_stage: Packed, runs: Packed, batch: jax.Array) -> jax.Array:
    """The table of the runs' present generation, or of a further `batch` of points."""
    stage, search = packed_stage.unpack(lanes=False), runs.unpack(lanes=False)
    is_start_pending = jnp.where(batch > 0, 0, search.run.is_start_pending)
    key = random.nth_key(search.run.key, batch)
    run = search.run.replace(key=key, is_start_pending=is_start_pending)
    draw = run.draw(stage.config)
    figures = search.status, run.generation, run.incumbent.best_feasible_fitness
    restart = searches.is_restart_due(stage, search), run.continues_search
    summary = *figures, *restart, *run.objective_key()
    is_injected = draw.is_injected[:, None]
    columns = [*jax.tree.leaves((draw.points, draw.z)), is_injected]
    columns += [jnp.broadcast_to(x, is_injected.shape) for x in summary]
    table = lanes_first(jnp.concatenate(columns, axis=1, dtype=jnp.float64))
    untold = _Columns.of(stage.config).told.stop - table.shape[-1]
    return jnp.pad(table, [(0, 0), (0, 0), (0, untold)], constant_values=-1)


def _update(packed_stage: Packed, runs: Packed, table: jax.Array) -> Packed:
    stage, search = packed_stage.unpack(lanes=False), runs.unpack(lanes=False)
    draw, outcomes, told = _read(stage.config, table)
    mask = told.line >= 0 if len(table) > 1 else None  # one run is updated only when it is told
    new = searches.update(stage, search, draw, outcomes, mask, told.cost, told.delay)
    return pack(new, (), _SMALL)


def _record(packed_stage: Packed, runs: Packed, table: jax.Array, teaches: bool = False) -> Packed:
    stage, search = packed_stage.unpack(lanes=False), runs.unpack(lanes=False)
    draw, outcomes, told = _read(stage.config, table)
    new = searches.record(stage, search, draw.points, outcomes, told.line >= 0, told.cost, teaches)
    return pack(new, (), _SMALL)


def _teach(packed_stage: Packed, runs: Packed, table: jax.Array) -> Packed:
    return _record(packed_stage, runs, table, teaches=True)


def _restart(packed_stage: Packed, runs: Packed, inits: Program | None) -> Packed:
    stage = packed_stage.unpack(lanes=False).replace(inits=inits)
    return pack(searches.restart(stage, runs.unpack(lanes=False)), (), _SMALL)


def _read(config: Config, table: jax.Array) -> tuple[Draw, Outcome, _Told]:
    """A told table's generation, its outcomes, and each run's `()` first row, all with lanes."""
    table, columns = lanes_last(table), _Columns.of(config)

    def floats(part: jax.Array) -> jax.Array | None:
        return saturated(jnp, part, config.dtype) if part.size else None

    parts = jnp.split(table[:, columns.codes], np.cumsum(config.code_counts)[:-1], axis=1)
    codes = zip(parts, code_types(config.dtype), strict=True)
    points = config.reset_inactive(Point(*(x.astype(t) if x.size else None for x, t in codes)))
    line, is_given, cost, delay = jnp.unstack(table[:, columns.told], axis=1)
    is_injected = table[:, columns.is_injected.start] > 0
    draw = Draw(points, floats(table[:, columns.z]), None, is_injected, is_given > 0)
    fitness, constraints = jnp.split(table[:, columns.values], [config.objectives], axis=1)
    fitness = fitness if config.fitness_shape else fitness[:, 0]
    outcomes = Outcome(floats(fitness), floats(constraints), {LINE: line.astype(jnp.int32)})
    cost, delay = cost[0].clip(0).astype(jnp.int32), delay[0].clip(0).astype(config.dtype)
    return draw, outcomes, _Told(line[0], is_given[0], cost, delay)
