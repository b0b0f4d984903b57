"""Evaluating in local processes, which are loky's. They take closures, and are never forked.

Loky can kill only a whole executor, and one death breaks all its calls. So each process has an
executor of its own.
"""

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import Future

import cloudpickle
import loky
from loky.process_executor import TerminatedWorkerError

from catcma_jax._workers import in_worker
from catcma_jax._workers.in_worker import Returned
from catcma_jax._workers.pool import (
    SECONDS_BETWEEN_CHECKS,
    CallResult,
    FailurePolicy,
    PickledAsCode,
    Pool,
    RunningCall,
)

_INITIALISE = PickledAsCode(in_worker.initialise_process)
_WARM_UP, _CALL = PickledAsCode(in_worker.warm_up), PickledAsCode(in_worker.call_loaded)


class LocalProcesses(Pool):
    """Calls `fn(*arguments, *args)` in up to `capacity` processes, which start when first needed.

    Each is sent `fn` and `args` once. One that dies or passes the time limit is replaced.

    Raises:
        TypeError: If `fn` or `args` cannot be sent to another process.
    """

    def __init__(
        self,
        fn: Callable[..., object],
        args: tuple[object, ...],
        capacity: int,
        policy: FailurePolicy,
    ) -> None:
        super().__init__(capacity, policy)
        self._objective = _pickled((fn, args), "The objective or its args")
        self._alive: set[loky.ProcessPoolExecutor] = set()
        self._idle: list[loky.ProcessPoolExecutor] = []
        self._executor_of: dict[Future[Returned], loky.ProcessPoolExecutor] = {}

    def collect(self, seconds: float = SECONDS_BETWEEN_CHECKS) -> None:
        if (timeout := self._policy.timeout) is None or not self._started:
            super().collect(seconds)
            return
        first = min(self._started, key=lambda x: self._started[x].began)
        left = self._started[first].began + timeout - time.monotonic()
        if left > 0 or first.done():
            super().collect(max(0, min(seconds, left)))
            return
        self._kill(self._executor_of.pop(first))
        self._started.pop(first).receive(self._read((None, timeout - left, None, True)))

    def close(self) -> None:
        for executor in list(self._alive):
            self._kill(executor)

    def _submit(self, arguments: tuple[object, ...], started: RunningCall) -> Future[Returned]:
        pickled = _pickled(arguments, "A choice in the space")
        call = _CALL, self._policy.catch, os.getpid(), pickled
        while self._idle:
            executor = self._idle.pop()
            try:
                future: Future[Returned] = executor.submit(*call)
                break
            except loky.BrokenProcessPool:  # it died while it was idle
                self._kill(executor)
        else:
            setup = self._objective, os.getpid()
            executor = loky.ProcessPoolExecutor(1, initializer=_INITIALISE, initargs=setup)
            self._alive.add(executor)
            started.began = math.inf
            loaded = executor.submit(_WARM_UP, pickled)
            loaded.add_done_callback(lambda _: setattr(started, "began", time.monotonic()))
            future = executor.submit(*call)
        self._executor_of[future] = executor
        return future

    def _not_begun(self) -> list[Future[Returned]]:
        return []  # each call has a process to itself

    def _is_death(self, error: BaseException) -> bool:
        return isinstance(error, TerminatedWorkerError)

    def _report(self, future: Future[Returned], elapsed: float) -> CallResult:
        report = super()._report(future, max(elapsed, 0))
        if executor := self._executor_of.pop(future, None):
            if isinstance(report.error, loky.BrokenProcessPool):
                self._kill(executor)
            else:
                self._idle.append(executor)
        return report

    def _kill(self, executor: loky.ProcessPoolExecutor) -> None:
        """End a process and its descendants."""
        executor.shutdown(kill_workers=True)
        self._alive.discard(executor)


def _pickled(value: object, what: str) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:  # pickle raises many kinds
        raise TypeError(
            f"{what} cannot be sent to a worker process: {error}. Make such an object inside the"
            " objective, or use threads with executor=concurrent.futures.ThreadPoolExecutor(n)."
        ) from error
