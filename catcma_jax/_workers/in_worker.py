"""The functions that run inside a worker.

They are pickled by value, so that a worker need import neither this package nor JAX. For the same
reason they use nothing else of this package, and return plain tuples.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable

import cloudpickle

Catch = tuple[type[BaseException], ...]
# The value, the seconds taken, the error that was caught, and whether the time limit was passed.
Returned = tuple[object, float, BaseException | None, bool]

_SECONDS_BETWEEN_PARENT_CHECKS = 0.2


def call(fn: Callable[..., object], catch: Catch, search_pid: int, *arguments: object) -> Returned:
    """Time `fn(*arguments)`. An error of a class in `catch` is returned, and any other is raised.

    `search_pid` is the search's process. In any other, `sys.exit` counts as the worker's death.
    """
    start = time.perf_counter()
    try:
        return fn(*arguments), time.perf_counter() - start, None, False
    except KeyboardInterrupt:
        raise
    except BaseException as raised:
        seconds, error = time.perf_counter() - start, raised
    is_caught = isinstance(error, catch)
    if os.getpid() != search_pid:
        if isinstance(error, SystemExit):
            error = RuntimeError(f"The worker was ended by sys.exit({error.code!r}).")
            is_caught |= isinstance(error, catch)
        if is_caught:  # pickling drops the traceback. That of a raised error, the pool keeps.
            error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        error = _picklable(error)
    if not is_caught:
        raise error
    traceback.clear_frames(error.__traceback__)  # they may hold the memory that it ran out of
    return None, seconds, error, False


def call_or_abandon(timed: Callable[..., Returned], timeout: float, *arguments: object) -> Returned:
    """`timed(*arguments)` in a thread of its own, which is left to itself after `timeout` seconds.

    The limit then counts from when the evaluation really begins, and the executor's slot is freed.
    """
    ended: list[Returned | BaseException] = []

    def run() -> None:
        try:
            ended.append(timed(*arguments))
        except BaseException as error:
            ended.append(error)

    thread, start = threading.Thread(target=run, daemon=True), time.perf_counter()
    thread.start()
    thread.join(min(timeout, threading.TIMEOUT_MAX))
    if not ended:
        return None, time.perf_counter() - start, None, True
    if isinstance(ended[0], BaseException):
        raise ended[0]
    return ended[0]


def initialise_process(pickled: bytes, search_pid: int) -> None:
    """Set up a local process, for the `pickled` pair of the objective and its `args`."""
    vars(multiprocessing.current_process())["catcma_objective"] = pickled
    # A terminal sends Ctrl-C to every process. It is the search's to act on, and no failed trial.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_end_with_the_search, args=(search_pid,), daemon=True).start()


def load(pickled_arguments: bytes) -> tuple[Callable[..., object], tuple[object, ...]]:
    """A local process's objective and all its arguments. The first call imports what they need."""
    kept = vars(multiprocessing.current_process())
    if isinstance(kept["catcma_objective"], bytes):
        kept["catcma_objective"] = pickle.loads(kept["catcma_objective"])
    fn, args = kept["catcma_objective"]
    return fn, (*pickle.loads(pickled_arguments), *args)


def warm_up(pickled_arguments: bytes) -> None:
    """`load`, so that its imports do not count towards the first evaluation's time."""
    load(pickled_arguments)


def call_loaded(catch: Catch, search_pid: int, pickled_arguments: bytes) -> Returned:
    """`call`, for a local process's objective."""
    fn, arguments = load(pickled_arguments)
    try:
        return call(fn, catch, search_pid, *arguments)
    finally:  # the process will be killed in the end, with whatever it has buffered
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError, AttributeError):
                stream.flush()


def _picklable(error: BaseException) -> BaseException:
    """The error, or a stand-in with its text if the search could not unpickle it."""
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:  # pickle raises many kinds
        stand_in = RuntimeError(f"{type(error).__name__}: {error}")
        return stand_in.with_traceback(error.__traceback__)
    return error


def _end_with_the_search(search_pid: int) -> None:
    """Kill this process and its descendants once the search's is gone, even by SIGKILL."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        search = psutil.Process(search_pid)
        while search.is_running() and search.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_PARENT_CHECKS)
    for descendant in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            descendant.kill()
    os._exit(1)
