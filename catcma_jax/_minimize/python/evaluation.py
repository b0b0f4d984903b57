"""Evaluating a generation's trials, here or on an executor, to the same result."""

import concurrent.futures
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import NamedTuple

from catcma_jax._results.trials import Trial

_SECONDS_BETWEEN_LOOKS = 0.25  # at the clock and, on some systems, for Ctrl-C


class Job(NamedTuple):
    """One call of the objective, with its `arguments`, which gives the outcomes of some trials."""

    trials: list[Trial]
    arguments: tuple[object, ...]


def evaluate(
    fn: Callable[..., object],
    jobs: list[Job],
    executor: Executor | None,
    finish: Callable[[Job, object], None],
    is_needed: Callable[[Job], bool],
    deadline: float,
) -> None:
    """Call `fn` for each job, with the same effect in whatever order the calls end.

    Args:
        fn: The objective.
        jobs: In the order in which they count. The error raised is that of the first that fails.
        executor: Where to call it, or `None` for here.
        finish: Is given each job and its value, as soon as it has one.
        is_needed: Whether a job still counts, once those before it have finished.
        deadline: By `time.monotonic`. Past it, only the first job and running ones are waited for.
    """
    if executor is None:
        for job in jobs:
            if job is not jobs[0] and time.monotonic() >= deadline:
                return
            if is_needed(job):
                finish(job, fn(*job.arguments))
        return

    waiting: dict[Future[object], Job] = {}

    def collect(timeout: float) -> None:
        done, _ = concurrent.futures.wait(waiting, timeout, concurrent.futures.FIRST_COMPLETED)
        for future in done:
            job = waiting.pop(future)
            if not future.cancelled() and future.exception() is None:
                try:
                    finish(job, future.result())
                except (TypeError, ValueError) as error:  # raised in its turn, like any other
                    unreadable[future] = error

    unreadable: dict[Future[object], Exception] = {}
    waits_for_running = True
    try:
        for job in jobs:
            waiting[executor.submit(fn, *job.arguments)] = job
        for future, job in list(waiting.items()):
            if not is_needed(job):
                continue
            while future in waiting:
                if job is not jobs[0] and time.monotonic() >= deadline:
                    return
                collect(_SECONDS_BETWEEN_LOOKS)
            future.result()
            if future in unreadable:
                raise unreadable[future]
    except KeyboardInterrupt:
        waits_for_running = False
        raise
    finally:
        for future in [future for future in waiting if future.cancel()]:
            del waiting[future]
        collect(0)
        while waiting and waits_for_running:
            collect(_SECONDS_BETWEEN_LOOKS)
