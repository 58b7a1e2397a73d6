"""One run at a time may write a result, on file systems with locks and without."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524}
"""What Lustre, NFS and others answer to `flock`. 524 is Linux's own ENOTSUPP."""

_LEASE_SECONDS = 15.0
"""Without locks, a run renews its claim. One that is not renewed for so long is taken over."""


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of `path`, or raise `filelock.Timeout`. It does not outlast the process."""
    lock, claim = (path.with_name(f".{path.name}.{suffix}") for suffix in ("lock", "owner"))
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(lock, timeout=0, fallback_to_soft=False))
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            lease = filelock.SoftFileLease(claim, lease_duration=_LEASE_SECONDS)
            stack.enter_context(lease.acquire(timeout=1.5 * _LEASE_SECONDS))
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes the file itself, once it is closed
                lock.unlink()
