"""The whole search in one call."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.program import Program
from catcma_jax._optimiser import inputs
from catcma_jax._optimiser.opening import Opening
from catcma_jax._optimiser.plan import Plan, prepare
from catcma_jax._optimiser.restarts import STRATEGIES
from catcma_jax._optimiser.stopping import Status
from catcma_jax._optimiser.streams import Stream
from catcma_jax._running import devices as placing
from catcma_jax._running.checkpoint import Checkpoint, stored_surrogate
from catcma_jax._running.compiled_loop import CompiledLoop
from catcma_jax._running.loop import Loop
from catcma_jax._running.objective import Objective
from catcma_jax._running.pauses import run_with_pauses
from catcma_jax._running.progress import Bar, is_interactive
from catcma_jax._running.python_loop import PythonLoop
from catcma_jax._running.result import Result
from catcma_jax._running.search import stages
from catcma_jax._space.space import Space

MOST_EVALUATIONS = 2**31 - 1
MOST_RUNS = 10_000_000


def minimize(
    fn: Callable[..., Any],
    space: Any,
    *,
    key: chex.PRNGKey | int,
    max_evaluations: int,
    args: tuple[Any, ...] = (),
    with_key: bool = False,
    batched: bool = False,
    start: Any = None,
    earlier: Any = None,
    target: float | jax.Array | None = None,
    max_seconds: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    runs: int | None = None,
    restarts: str | None = "auto",
    jit: bool = True,
    executor: Executor | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    shard_population: bool = False,
    **optimiser_arguments: Any,
) -> Result:
    """Minimise `fn` over `space`.

    Args:
        fn: Maps one point, the space with values for its variables, to a scalar or an `Outcome`.
        space: A pytree whose leaves are `Float`, `Int`, `Ordinal` or `Categorical`.
        key: A typed key, a legacy key or an integer seed.
        max_evaluations: The budget of each run, restarts included. It is never exceeded.
        args: Further arguments of `fn`, last in its call. Arrays among them may be traced.
        with_key: Call `fn(params, key, *args)`. A generation's points share one key. It turns
            `noisy` on, unless that is given.
        batched: `fn` takes points with a leading axis `(count,)`, and returns a value for each.
        start: A point to centre the search on and to evaluate first. It may be traced, a dict
            in it may leave out variables, and with `runs` a value may have that leading axis.
        earlier: Evaluations that show where to begin, as `(params, fitness)` pairs or a `Result`
            with `trials`. They cost no budget, and never become the result.
        target: Stop a run once it has a value at or below this; with noise, once that is sure.
        max_seconds: Stop after about this long, compiling included.
        callback: Called with the `Result` so far at each pause. A true value stops the search.
        runs: Make so many independent runs. Every field of the result gains a leading axis.
        restarts: What a finished run does with its remaining budget: `None` stops, `"fresh"`
            starts again, `"ipop"` also doubles the population, and `"auto"` chooses.
        jit: With `True` the search is one compiled loop, and may itself be traced. With `False`,
            `fn` is any Python function of plain values, and the search is in float64.
        executor: With `jit=False`, a `concurrent.futures.Executor` that evaluates the points.
        progress: Show a bar. `None` shows one on a terminal or in a notebook.
        checkpoint: A directory to save to as the search goes, and to resume from.
        devices: Those for `runs` and `shard_population`. They default to all, unless the caller
            has placed the work already.
        shard_population: Spread each generation's evaluations over the devices, for one run with
            a costly objective.
        **optimiser_arguments: Those of `CatCMA`.

    Returns:
        The best point with its value, and how the search went.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the `Result` so far as its `result`.
    """
    deadline = time.monotonic() + _seconds(max_seconds)
    objective = Objective(fn, args, with_key, batched)
    budget = _checks.whole_number("max_evaluations", max_evaluations, 1, MOST_EVALUATIONS)
    runs = None if runs is None else _checks.whole_number("runs", runs, 1, MOST_RUNS)
    jit, is_sharded = _checks.flag("jit", jit), _checks.flag("shard_population", shard_population)
    _checks.one_of("restarts", restarts, STRATEGIES)
    _checks.one_of("progress", progress, (None, True, False))
    _check_pairs(jit, runs, executor, devices, is_sharded, callback)
    in_python = {"checkpoint": checkpoint, "max_seconds": max_seconds, "callback": callback}
    _check_untraced(in_python | {"jit=False": None if jit else True})

    loop: Loop | None = None
    with contextlib.ExitStack() as stack:
        try:
            with _own_work(jit):
                arguments = {"noisy": objective.with_key} | optimiser_arguments
                checked, plan = _prepare(space, budget, jit, checkpoint, arguments)
                words = inputs.key_words(key)
                # A key that is committed to one device could not start runs on the others.
                words = words if _checks.is_traced(words) else np.asarray(words)
                opening = Opening.read(checked, start, 1, earlier, runs)
                first = words, opening, _target(target, plan.dtype)
                saves = None
                if checkpoint is not None:
                    settings = {"runs": runs, "restarts": restarts}
                    saves = Checkpoint(checkpoint, checked, plan, settings, words)
                    stack.callback(saves.close)
                if jit:
                    layout = runs, devices, is_sharded
                    loop = _compiled(
                        checked, plan, objective, restarts, budget, layout, saves, first
                    )
                else:
                    each = stages(plan, _inits(checked, ()), restarts, budget, jit=False)
                    loop = PythonLoop(checked, each, runs, saves, objective, executor)
                loop.begin(*first)
            if isinstance(loop, CompiledLoop) and not _checks.is_outermost():
                # The bar of one host would give it another program than the others have.
                loop.advance_to_the_end(
                    Bar(budget) if progress and not loop.placement.spans_hosts else None
                )
                return loop.result(Status.RUNNING)
            shows_bar = is_interactive() if progress is None else progress
            return run_with_pauses(loop, Bar(budget) if shows_bar else None, callback, deadline)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) or executor is not None:
                _attach_result(error, loop)
            raise


def _compiled(
    space: Space,
    plan: Plan,
    objective: Objective,
    restarts: str | None,
    budget: int,
    layout: tuple[int | None, Any, bool],
    checkpoint: Checkpoint | None,
    first: Any,
) -> CompiledLoop:
    if budget < plan.size:
        raise ValueError(
            f"max_evaluations={budget} is less than one generation of {plan.size}. Raise it, or"
            " lower population_size."
        )
    count = placing.place(plan, *layout, data=()).points_on_a_device(plan.size)
    traced, inits = objective.trace(space, count, first), _inits(space, first)
    if jax.sharding.get_abstract_mesh().manual_axes:  # the runs vary as these two's data do
        beside = first, traced, inits
        traced, inits = objective.trace(space, count, beside), _inits(space, beside)
    placement = placing.place(plan, *layout, data=(traced, inits))
    each = stages(plan, inits, restarts, budget, jit=True)
    return CompiledLoop(space, each, placement, checkpoint, objective, traced)


def _inits(space: Space, beside: Any) -> Program | None:
    if not space.has_inits():
        return None
    draw = functools.partial(space.inits, first=Stream.INITS)
    return Program.trace(draw, vary_with(np.zeros(2, np.uint32), beside))


def _own_work(jit: bool) -> contextlib.AbstractContextManager[Any]:
    return jax.transfer_guard("allow") if jit else placing.on_the_cpu()


def _prepare(
    space: Any, budget: int, jit: bool, checkpoint: Any, arguments: dict[str, Any]
) -> tuple[Space, Plan]:
    if unknown := arguments.keys() - prepare.__kwdefaults__.keys():  # type: ignore[union-attr]
        raise TypeError(f"minimize() got an unexpected keyword argument {min(unknown)!r}")
    if not jit and checkpoint is not None:
        # A resumed search keeps its choice, whatever its new budget.
        arguments = {"surrogate": stored_surrogate(checkpoint)} | arguments
    return prepare(space, None if jit else budget, **arguments)


def _check_pairs(
    jit: bool, runs: int | None, executor: Any, devices: Any, is_sharded: bool, callback: Any
) -> None:
    if is_sharded and (runs is not None or not jit):
        raise ValueError("shard_population is for one compiled run: leave out runs and jit=False.")
    if devices is not None and not jit:
        raise ValueError("devices is for a compiled search. With jit=False, give an executor.")
    if executor is not None and jit:
        raise ValueError("executor needs jit=False. A compiled search spreads over devices.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. For Dask, pass"
            " client.get_executor()."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the Result so far, not {callback!r}.")


def _check_untraced(arguments: dict[str, Any]) -> None:
    given = [name for name, value in arguments.items() if value is not None]
    if given and not _checks.is_outermost():
        raise TypeError(f"{given[0]} needs minimize to be called outside jit, vmap and grad.")


def _attach_result(error: BaseException, loop: Loop | None) -> None:
    """Other hosts would not join in making a result, and a trace has none."""
    has_result = loop and loop.search and not loop.placement.spans_hosts and _checks.is_outermost()
    if isinstance(error, KeyboardInterrupt) or not hasattr(error, "result"):
        vars(error)["result"] = loop.result(Status.STOPPED) if loop and has_result else None


def _seconds(max_seconds: Any) -> float:
    seconds = math.inf if max_seconds is None else _checks.real_number("max_seconds", max_seconds)
    if seconds < 0:
        raise ValueError(f"max_seconds cannot be negative, but is {max_seconds}.")
    return seconds


def _target(target: Any, dtype: np.dtype) -> Any:
    if _checks.is_traced(target):
        return jnp.asarray(target, dtype).reshape(())
    value = np.nan if target is None else _checks.real_number("target", target)
    return inputs.saturated(np, np.array(value), dtype)
