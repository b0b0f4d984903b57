"""The lock that gives a checkpoint one writer, among threads and processes alike."""

import contextlib
import errno
import sys
from pathlib import Path

import filelock

_NAME = "catcma.lock"
_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP}


class WriteLock:
    """Locks a checkpoint's directory, which it makes if need be, until it is closed.

    The system releases it if the process dies, and forked workers do not inherit it.

    Raises:
        ValueError: If another writer has it.
        OSError: If the directory cannot be written.
    """

    def __init__(self, root: Path) -> None:
        root.mkdir(parents=True, exist_ok=True)
        # A lock that is only a file's existence would outlive a crash, and bar the way to resuming.
        self._lock = filelock.FileLock(root / _NAME, thread_local=False, fallback_to_soft=False)
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"Another process or thread is searching with, or saving to, the checkpoint {root}."
            ) from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # as on some network file systems
                raise

    def close(self) -> None:
        """Let another writer in."""
        # Removed while it is held, the file cannot be one that the next writer has locked already.
        if self._lock.is_locked and sys.platform != "win32":
            with contextlib.suppress(OSError):
                Path(self._lock.lock_file).unlink()
        self._lock.release()
