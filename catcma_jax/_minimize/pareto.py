"""The whole search for a Pareto front, in one call."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import chex
import jax

from catcma_jax._minimize.call import Call
from catcma_jax._minimize.objective import Objective
from catcma_jax._results.front import Front
from catcma_jax._workers.choice import Workers


def pareto(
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
    max_seconds: float | None = None,
    callback: Callable[[Front], Any] | None = None,
    runs: int | None = None,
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
) -> Front:
    """Find the points of `space` at which no objective can fall without another rising.

    `fn` returns M ≥ 2 numbers, all minimised, bare or as an `Outcome`'s fitness; with `batched`,
    `(count, M)`. The `optimiser_arguments` are those of `ParetoCatCMA`, and the others are those of
    `minimize`. As there, a small search has a `surrogate` by default, and `with_key` turns `noisy`
    on.

    Raises:
        BaseException: Whatever ends the search, Ctrl-C included, has the `Front` so far as its
            `result`.
    """
    front = Call(
        Objective(fn, args, with_key, batched, is_multi_objective=True),
        max_evaluations,
        max_seconds,
        where=where,
        runs=runs,
        restarts=None,
        jit=jit,
        workers=Workers.checked(executor, workers, timeout, catch),
        record=record,
        progress=progress,
        callback=callback,
        checkpoint=checkpoint,
        devices=devices,
        shard_population=shard_population,
    ).search(space, optimiser_arguments, key, start, earlier, known, None)
    return cast(Front, front)
