"""One call of `minimize` or `pareto`: its arguments checked, and its loop set up and run."""

import contextlib
import dataclasses
import functools
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

from catcma_jax import _checks, _interrupts
from catcma_jax._checkpoint import storage
from catcma_jax._checkpoint.lock import WriteLock
from catcma_jax._checkpoint.objective_record import ObjectiveRecord
from catcma_jax._checkpoint.search import Checkpoint, StoredSearch, stored_settings
from catcma_jax._configuration import regions
from catcma_jax._configuration.arguments import (
    check_names,
    declared_counts,
    with_counts,
)
from catcma_jax._configuration.components import is_noisy, uses_gradient
from catcma_jax._configuration.default_surrogate import Budget
from catcma_jax._core.config import Config
from catcma_jax._core.termination import Status
from catcma_jax._jax_internals.backends import cpu_device
from catcma_jax._jax_internals.tracing import is_outermost
from catcma_jax._kernels.program import Program
from catcma_jax._kernels.record import Array
from catcma_jax._legality.predicates import PythonWhere, Where
from catcma_jax._minimize.compiled_loop import CompiledLoop
from catcma_jax._minimize.errors import attach_result
from catcma_jax._minimize.loop import Loop
from catcma_jax._minimize.objective import Objective, TracedObjective
from catcma_jax._minimize.pauses import run_with_pauses
from catcma_jax._minimize.progress import Bar, is_interactive
from catcma_jax._minimize.python.asynchronous import AsynchronousLoop
from catcma_jax._minimize.python.synchronous import SynchronousLoop
from catcma_jax._minimize.record import rows_of_a_record
from catcma_jax._minimize.resuming import difference_at_incumbent
from catcma_jax._results.front import Front
from catcma_jax._results.result import Result
from catcma_jax._results.trials import TrialRecord
from catcma_jax._search.devices import check_size, on_the_cpu, place
from catcma_jax._search.runs import InitialValues
from catcma_jax._search.stages import (
    MOST_EVALUATIONS,
    STRATEGIES,
    make_stages,
    traced_bounds,
    traced_inits,
)
from catcma_jax._space.space import Space
from catcma_jax._study.known import as_trials, read_known
from catcma_jax._study.plan import Plan, configured
from catcma_jax._workers.choice import Workers

MOST_RUNS = 10_000_000


@dataclasses.dataclass
class Call:
    """The arguments that say how to run a search. Making one checks them; see `minimize`."""

    objective: Objective
    max_evaluations: int
    max_seconds: float | None
    where: Where | None
    runs: int | None
    restarts: str | None
    jit: bool
    workers: Workers
    record: bool | None
    progress: bool | None
    callback: Callable[..., object] | None
    checkpoint: str | os.PathLike[str] | None
    devices: Sequence[jax.Device] | None
    shard_population: bool

    def __post_init__(self) -> None:
        self._deadline = time.monotonic() + _seconds(self.max_seconds)
        self._budget = _checks.whole_number(
            "max_evaluations", self.max_evaluations, 1, MOST_EVALUATIONS
        )
        if self.runs is not None:
            self.runs = _checks.whole_number("runs", self.runs, 1, MOST_RUNS)
        self.jit = _checks.flag("jit", self.jit)
        self.shard_population = _checks.flag("shard_population", self.shard_population)
        self.where = regions.checked(self.where)
        if not self.jit:
            self.where = regions.in_the_present_precision(self.where)
        _checks.one_of("restarts", self.restarts, STRATEGIES)
        _checks.one_of("record", self.record, (None, True, False))
        _checks.one_of("progress", self.progress, (None, True, False))
        self._check_combinations()
        self._root = None if self.checkpoint is None else storage.directory(self.checkpoint)

    def search(
        self,
        variables: object,
        arguments: dict[str, Any],
        key: object,
        start: object,
        earlier: object,
        known: object,
        target: object,
    ) -> Result | Front:
        """Run the search over a user's space, with the optimiser's `arguments`.

        The others are those of `minimize`. Any error gets the result so far as its `result`.
        """
        loop: Loop | None = None
        with contextlib.ExitStack() as self._resources:
            try:
                with jax.transfer_guard("allow") if self.jit else on_the_cpu():
                    space, config = self._configure(variables, arguments)
                    if known is not None and self.jit:
                        raise ValueError("known needs jit=False. A compiled search takes earlier.")
                    if self.jit:
                        initial = InitialValues.of(
                            space, key, start, earlier, (), self.runs, target
                        )
                        loop = self._compiled_loop(variables, space, config, initial)
                    else:
                        config, where = regions.with_python_region(space, config, self.where)
                        given = read_known(space, config, known, where)
                        initial = InitialValues.of(
                            space, key, start, earlier, given, self.runs, target
                        )
                        trials = as_trials(config, known, given)
                        loop = self._python_loop(space, config, initial, trials, where)
                with contextlib.nullcontext() if self.jit else _interrupts.held():
                    return self._run(loop)
            except BaseException as error:
                attach_result(error, lambda: _result_so_far(loop))
                raise

    @property
    def _name(self) -> str:
        return "pareto" if self.objective.is_multi_objective else "minimize"

    def _configure(self, variables: object, arguments: dict[str, Any]) -> tuple[Space, Config]:
        """The checked space, and the configuration as far as it is known before any evaluation."""
        is_pareto = self.objective.is_multi_objective
        check_names(self._name, arguments, is_pareto)
        self.objective.declared_counts = declared_counts(arguments)
        runs = self.runs or 1
        is_single = self.runs is None and not self.shard_population and is_outermost()
        space, config = configured(
            variables,
            arguments,
            is_pareto,
            Budget(self._budget, self.jit) if is_single or not self.jit else None,
            self.restarts,
            self._root,
            workers=(self.workers.count or 1) / runs,
            with_key=self.objective.with_key,
        )
        if not self.jit:
            check_size(config, runs, runs)  # before anything is made for each run
        return space, config

    def _checkpoint(
        self, space: Space, config: Config, key: Array, traced: TracedObjective | None
    ) -> Checkpoint | None:
        """The locked checkpoint, if there is one. `traced` is a compiled search's objective."""
        if self._root is None:
            return None
        difference: Callable[[StoredSearch], str | None] | None = None
        if traced is None:
            record = ObjectiveRecord.of_args(self.objective.args)
        else:
            program = traced.program
            record = ObjectiveRecord.of_program(program.operations.text(), program.data)
            if not is_noisy(config):
                difference = functools.partial(difference_at_incumbent, traced)
        shared = {"runs": self.runs, "restarts": self.restarts}
        lock = self._resources.enter_context(WriteLock(self._root))
        return Checkpoint(lock, space, config, shared, key, record, difference)

    def _python_loop(
        self,
        space: Space,
        config: Config,
        initial: InitialValues,
        known: list[TrialRecord],
        where: PythonWhere | None,
    ) -> Loop:
        objective, workers = self.objective, self.workers
        stages = make_stages(config, traced_inits(space, ()), self.restarts, self._budget, False)
        declared = objective.declared_counts
        plan = Plan(space, stages, initial, self.runs, declared, known, objective.with_key, where)
        pool = None
        if workers.executor is not None or workers.policy:
            pool = workers.pool(objective.fn, objective.args)
        checkpoint = self._checkpoint(space, config, initial.key, None)
        if pool:
            self._resources.callback(pool.close)
        kind = AsynchronousLoop if (workers.count or 1) > 1 else SynchronousLoop
        return kind(plan, checkpoint, objective, pool)

    def _compiled_loop(
        self, variables: object, space: Space, config: Config, initial: InitialValues
    ) -> Loop:
        if self._budget < (size := config.population_size):
            raise ValueError(
                f"max_evaluations={self._budget} is less than one generation of {size}. Raise it,"
                " or lower population_size."
            )
        objective, layout = self.objective, (self.runs, self.devices, self.shard_population)
        count = place(config, *layout, data=()).points_on_a_device(size)

        def trace_all(varying: object) -> tuple[TracedObjective, Program | None, Config]:
            traced = objective.trace(space, count, varying, uses_gradient(config))
            with_region = regions.with_traced_region(space, config, self.where, varying)
            return traced, traced_inits(space, varying), with_region

        bounds = traced_bounds(variables, space)
        programs = trace_all((initial, bounds))
        if jax.sharding.get_abstract_mesh().manual_axes:
            # Under `shard_map` the runs vary over the same devices as the data of the user's
            # functions, which only the first trace has shown.
            programs = trace_all((initial, bounds, programs))
        traced, inits, config = programs
        counts = traced.outcome_format
        config = with_counts(config, counts.objectives, counts.constraints)
        placement = place(config, *layout, data=(traced, inits, config.region))
        stages = make_stages(config, inits, self.restarts, self._budget, jit=True)
        rows = rows_of_a_record(
            self.record,
            stages,
            traced,
            self._budget,
            self.runs,
            is_in_a_trace=not is_outermost() or _checks.is_traced((initial, bounds, programs)),
            has_stored_trials=bool(self._root and stored_settings(self._root).get("record")),
        )
        stages = [stage.replace(bounds=bounds, recorded_rows=rows) for stage in stages]
        checkpoint = self._checkpoint(space, config, initial.key, traced)
        return CompiledLoop(space, stages, placement, checkpoint, objective, traced, initial)

    def _run(self, loop: Loop) -> Result | Front:
        bar = Bar(self._budget)
        if isinstance(loop, CompiledLoop) and loop.is_in_a_trace:
            # The bar of one host would give it another program than the others have.
            shows_bar = self.progress and not loop.placement.spans_hosts
            # Its callback needs the CPU's backend.
            loop.advance_to_the_end(bar if shows_bar and cpu_device() else None)
            return loop.result(Status.RUNNING)
        shows_bar = is_interactive() if self.progress is None else self.progress
        return run_with_pauses(loop, bar if shows_bar else None, self.callback, self._deadline)

    def _check_combinations(self) -> None:
        jit, executor = self.jit, self.workers.executor
        if self.shard_population and (self.runs is not None or not jit):
            raise ValueError(
                "shard_population is for one compiled run: leave out runs and jit=False."
            )
        if self.devices is not None and not jit:
            raise ValueError("devices is for a compiled search. With jit=False, give an executor.")
        if executor is not None and jit:
            raise ValueError("executor needs jit=False. A compiled search spreads over devices.")
        if self.workers.policy is not None and jit:
            raise ValueError(
                "workers, timeout and catch need jit=False. A compiled search is one program."
            )
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of the Result so far, not {self.callback!r}."
            )
        need_pauses = "checkpoint", "max_seconds", "callback"
        given = [name for name in need_pauses if getattr(self, name) is not None]
        if (given := given + ["jit=False"] * (not jit)) and not is_outermost():
            raise TypeError(
                f"{given[0]} needs {self._name} to be called outside jit, vmap and grad."
            )


def _result_so_far(loop: Loop | None) -> Result | Front | None:
    """It is `None` among several hosts, which would not join in making it, and inside a trace."""
    if loop and not loop.placement.spans_hosts and is_outermost():
        return loop.result(Status.STOPPED)
    return None


def _seconds(max_seconds: object) -> float:
    seconds = math.inf if max_seconds is None else _checks.real_number("max_seconds", max_seconds)
    if seconds < 0:
        raise ValueError(f"max_seconds cannot be negative, but is {max_seconds}.")
    return seconds
