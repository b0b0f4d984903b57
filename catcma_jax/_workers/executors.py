"""Evaluating on the caller's `concurrent.futures.Executor`, or in the search's own thread."""

import contextlib
import functools
import os
import sys
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import cast

from catcma_jax._workers import in_worker
from catcma_jax._workers.in_worker import Returned
from catcma_jax._workers.pool import CallResult, FailurePolicy, PickledAsCode, Pool, RunningCall

_DASK_LATENCY = 0.1  # seconds within which its scheduler hears that a task has ended


class ThisThread(Pool):
    """Calls `fn(*arguments, *args)` at once, one call at a time. It cannot limit their time."""

    def __init__(
        self, fn: Callable[..., object], args: tuple[object, ...], policy: FailurePolicy | None
    ) -> None:
        super().__init__(1, policy)
        self._fn, self._args = fn, args

    def _submit(self, arguments: tuple[object, ...], started: RunningCall) -> Future[Returned]:
        future: Future[Returned] = Future()
        catch, pid = self._policy.catch, os.getpid()
        future.set_result(in_worker.call(self._fn, catch, pid, *arguments, *self._args))
        return future


class OnExecutor(Pool):
    """Submits `fn(*arguments, *args)` to an executor, which it leaves open.

    Args:
        executor: The caller's.
        fn: The objective, and `args` its last arguments.
        capacity: The most calls to have submitted at once.
        policy: What makes a call a failed trial. With `None`, calls are not timed either, and the
            executor is given `fn` itself.
    """

    def __init__(
        self,
        executor: Executor,
        fn: Callable[..., object],
        args: tuple[object, ...],
        capacity: float,
        policy: FailurePolicy | None,
    ) -> None:
        super().__init__(capacity, policy)
        self._executor, self._args = executor, args
        if policy is not None:
            fn = functools.partial(PickledAsCode(in_worker.call), fn, policy.catch, os.getpid())
            if policy.timeout is not None:
                fn = functools.partial(PickledAsCode(in_worker.call_or_abandon), fn, policy.timeout)
        self._fn = cast(Callable[..., Returned], fn)

    def _submit(self, arguments: tuple[object, ...], started: RunningCall) -> Future[Returned]:
        return self._executor.submit(self._fn, *arguments, *self._args)

    def _read(self, returned: Returned) -> CallResult:
        return super()._read(returned) if self.is_timed else CallResult(returned, None)


class OnDask(OnExecutor):
    """For Dask's executor, which reuses the values of equal calls and never says that one runs."""

    @staticmethod
    def suits(executor: Executor) -> bool:
        """Whether an executor is Dask's. It does not import Dask to find out."""
        module = sys.modules.get("distributed.cfexecutor")
        return module is not None and isinstance(executor, module.ClientExecutor)

    def _submit(self, arguments: tuple[object, ...], started: RunningCall) -> Future[Returned]:
        started.name = f"evaluation-{uuid.uuid4().hex}"
        return self._executor.submit(self._fn, *arguments, *self._args, key=started.name)

    def _not_begun(self) -> list[Future[Returned]]:
        # The client is private to the executor. Without an answer from it, all are waited for.
        with contextlib.suppress(Exception):
            client = self._executor._client  # type: ignore[attr-defined]
            begun = {key for tasks in client.call_stack().values() for key in tasks}
            time.sleep(_DASK_LATENCY)
            begun |= {key for key, holders in client.who_has().items() if holders}
            return [future for future, x in self._started.items() if x.name not in begun]
        return []

    def _is_death(self, error: BaseException) -> bool:
        return isinstance(error, sys.modules["distributed"].KilledWorker)
