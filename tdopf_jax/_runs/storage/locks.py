"""One run at a time may write a result, on file systems with locks and without."""

import errno
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524}
"""What Lustre, NFS and others answer to `flock`. 524 is Linux's own ENOTSUPP."""

_HEARTBEAT_SECONDS, _STALE_SECONDS = 5.0, 60.0


class BusyError(Exception):
    """Another run holds the lock. The message, if any, says more."""


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of `path`. It does not outlast the process, however that ends."""
    lock = path.with_name(f".{path.name}.lock")
    with ExitStack() as stack:
        if os.name != "posix":
            try:
                stack.enter_context(filelock.FileLock(lock, timeout=0))
            except filelock.Timeout:
                raise BusyError from None
        else:
            descriptor = stack.enter_context(open(lock, "ab")).fileno()
            has_locks = _flock(descriptor)
            stack.callback(lock.unlink, missing_ok=True)
            if not has_locks:
                stack.enter_context(_claimed(path.with_name(f".{path.name}.owner")))
        yield


def _flock(descriptor: int) -> bool:
    """False where the file system has no locks."""
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise BusyError from None
    except OSError as error:
        if error.errno in NO_LOCKS:
            return False
        raise
    # A run removes its lock file as it ends, and a lock on a removed file guards nothing.
    if os.fstat(descriptor).st_nlink == 0:
        raise BusyError
    return True


@contextmanager
def _claimed(marker: Path) -> Iterator[None]:
    """A file that names its owner, who touches it to show other machines that it is alive."""
    owner = f"{socket.gethostname()} {os.getpid()}"
    with suppress(FileNotFoundError):
        if _is_abandoned(marker):
            marker.unlink()
    try:
        with open(marker, "x") as stream:
            stream.write(owner)
    except FileExistsError:
        raise BusyError(
            f"If that run has ended, wait {_STALE_SECONDS:.0f} seconds or delete {marker}."
        ) from None
    ended = threading.Event()

    def heartbeat() -> None:
        while not ended.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(marker)

    threading.Thread(target=heartbeat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with suppress(FileNotFoundError):
            if marker.read_text() == owner:
                marker.unlink()


def _is_abandoned(marker: Path) -> bool:
    host, _, process = marker.read_text(errors="replace").rpartition(" ")
    if host == socket.gethostname() and process.isdecimal():
        try:
            os.kill(int(process), 0)  # signal 0 only asks whether the process exists
        except ProcessLookupError:
            return True
        except (PermissionError, OverflowError):
            pass
    return time.time() - marker.stat().st_mtime > _STALE_SECONDS
