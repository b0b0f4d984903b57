"""The whole search in one call."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import chex
import jax

from catcma_jax._minimize.call import Call
from catcma_jax._minimize.objective import Objective
from catcma_jax._results.result import Result
from catcma_jax._workers.choice import Workers


def minimize(
    fn: Callable[..., Any],
    space: Any,
    *,
    key: chex.PRNGKey | int,
    max_evaluations: int,
    args: tuple[Any, ...] = (),
    with_key: bool = False,
    batched: bool = False,
    where: Callable[..., object] | None = None,
    start: Any = None,
    earlier: Any = None,
    known: Any = None,
    target: float | jax.Array | None = None,
    max_seconds: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    runs: int | None = None,
    restarts: str | None = "auto",
    jit: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    catch: type[BaseException] | Sequence[type[BaseException]] = (),
    record: bool | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,
    shard_population: bool = False,
    **optimiser_arguments: Any,
) -> Result:
    """Minimise `fn` over `space`.

    Args:
        fn: Maps one point, the space with values for its variables, to a scalar or an `Outcome`.
        space: A pytree whose leaves are `Float`, `Int`, `Ordinal`, `Categorical`, `Permutation`,
            `Subset` or `OneOf`. The arguments of a `Float` may be traced.
        key: A typed key, a legacy key or an integer seed.
        max_evaluations: The budget of each run, restarts included. It is never exceeded.
        args: Further arguments of `fn`, last in its call. Arrays among them may be traced.
        with_key: Call `fn(params, key, *args)`. A generation's points share one key. It turns
            `noisy` on, unless that is given.
        batched: `fn` takes points with a leading axis `(count,)`, and returns a value for each.
        where: A cheap function of one point that says whether it is legal: booleans that must be
            true, or numbers that must be at most 0. No other point is evaluated or returned. With
            `jit=False` it is any Python function, and otherwise JAX.
        start: A point to centre the search on and to evaluate first. It may be traced, a dict
            in it may leave out variables, and with `runs` a value may have that leading axis.
        earlier: Evaluations that show where to begin, as `(params, fitness)` pairs, a `Result`
            with `trials`, or a table of trials. They cost no budget, and never become the result.
        known: With `jit=False`, evaluations of this same objective, in any of those forms. They
            also teach the surrogate, are never made again, and may be the result.
        target: Stop a run at a feasible value this low; with noise, once that is sure.
        max_seconds: Stop after about this long, compiling included.
        callback: Called with the `Result` so far at each pause. A true value stops the search.
        runs: Make so many independent runs. Every field of the result gains a leading axis.
        restarts: What a finished run does with its remaining budget: `None` stops, `"fresh"`
            starts again, `"ipop"` also doubles the population, and `"auto"` restarts as
            `CatCMA.restart` does.
        jit: With `True` the search is one compiled loop, and may itself be traced. With `False`,
            `fn` is any Python function of plain values, and the search is in float64.
        executor: With `jit=False`, a `concurrent.futures.Executor` that evaluates the points.
        workers: With `jit=False`, keep so many evaluations running: on the `executor`, or else in
            local processes. None waits for another, so the order of their ends shapes the search.
        timeout: With `jit=False`, the seconds that one evaluation may run for. Past them it is a
            failed trial. Without an `executor` or `workers`, it implies one local process.
        catch: With `jit=False`, the exception classes that make an evaluation a failed trial. The
            death of a worker is an `Exception`. If the first 20 all fail so, the first is raised.
        record: Whether a compiled search keeps every evaluation, as `trials`. With `None`, a single
            one outside a trace does if its budget is at most 10,000. `jit=False` always keeps them.
        progress: Show a bar. `None` shows one on a terminal or in a notebook.
        checkpoint: A directory to save to as the search goes, and to resume from.
        devices: Those for `runs` and `shard_population`. They default to all, unless the caller
            has placed the work already.
        shard_population: Spread each generation's evaluations over the devices, for one run with
            a costly objective.
        **optimiser_arguments: Those of `CatCMA`. `surrogate` is on by default for a small space
            and budget, except for compiled `runs` and inside a trace.

    Returns:
        The best point with its value, and how the search went.

    Raises:
        BaseException: Whatever ends the search, Ctrl-C included, has the `Result` so far as its
            `result`.
    """
    result = Call(
        Objective(fn, args, with_key, batched, is_multi_objective=False),
        max_evaluations,
        max_seconds,
        where=where,
        runs=runs,
        restarts=restarts,
        jit=jit,
        workers=Workers.checked(executor, workers, timeout, catch),
        record=record,
        progress=progress,
        callback=callback,
        checkpoint=checkpoint,
        devices=devices,
        shard_population=shard_population,
    ).search(space, optimiser_arguments, key, start, earlier, known, target)
    return cast(Result, result)
