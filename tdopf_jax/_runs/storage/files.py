"""Files that appear whole or not at all, and that one run at a time may write."""

import errno
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import filelock
import h5py

from tdopf_jax._errors import Argument, InputError, write_failure
from tdopf_jax._runs.options import PathLike
from tdopf_jax._runs.storage.locks import NO_LOCKS, locked

_CANNOT_SYNC = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EBADF}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
"""The bytes that an HDF5 file begins with."""
_SMALLEST_FILE = 96
"""An HDF5 file with fewer bytes than this is taken to be truncated."""


def _sync(descriptor: int) -> None:
    """Flush a file or folder to the disk, if the file system can.

    Some network file systems cannot, least of all for a folder. Any other error is a failed write.
    """
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[BinaryIO]:
    """A stream that becomes `path` once it is whole and on the disk, or else leaves no trace.

    Meanwhile it is a hidden file in `folder`, or by default beside `path`.
    """
    partial = (folder or path.parent) / f".{path.name}.partial"
    try:
        with open(partial, "w+b") as stream:
            yield stream
            stream.flush()
            _sync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the rename must reach the disk before older copies are removed
        with suppress(PermissionError):  # a folder may be writable and not readable
            directory = os.open(path.parent, os.O_RDONLY)
            try:
                _sync(directory)
            finally:
                os.close(directory)


def require_new(path: PathLike, overwrite: bool) -> None:
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists. Use ", Argument("overwrite"), " to replace it.")


@contextmanager
def writing(path: Path, overwrite: bool) -> Iterator[None]:
    """A context for writing `path`, which makes its folder and refuses an unwanted overwrite.

    Within it, a place that cannot be written is reported as bad input. A full disk is not.
    """
    require_new(path, overwrite)
    try:
        path.parent.mkdir(exist_ok=True)
        yield
    except OSError as error:
        raise write_failure(path, error) from None


def save(files: Mapping[Path, bytes], overwrite: bool) -> None:
    """Write each file whole. Without `overwrite`, none is written if any of them exists."""
    for path in files:
        require_new(path, overwrite)
    for path, content in files.items():
        with writing(path, overwrite), replacing(path) as stream:
            stream.write(content)


def open_hdf5(path: PathLike) -> h5py.File:
    """Open an HDF5 file for reading, or raise an `InputError` that says why it cannot be read."""
    try:
        try:
            return h5py.File(path)
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            return h5py.File(path, locking=False)  # our files never change once they have a name
    except OSError as error:
        raise InputError(f"Cannot read {path}: {_why_unreadable(path, error)}.") from error


def _why_unreadable(path: PathLike, error: OSError) -> str:
    if os.path.isdir(path):
        return "it is a folder"
    if not os.path.exists(path):
        return "there is no such file"
    if "lock file" in str(error):
        return "it is locked by a program that has it open for writing. Close it there"
    if error.errno:
        return os.strerror(error.errno)
    with open(path, "rb") as stream:
        beginning = stream.read(len(_SIGNATURE))
    if not _SIGNATURE.startswith(beginning):
        return "it is not an HDF5 file"
    if "truncated" in str(error) or os.path.getsize(path) < _SMALLEST_FILE:
        return "it is truncated, as by a copy that was cut short or a full disk"
    return f"it is damaged, or still open for writing ({error})"


class _HoldingErrors:
    """A stream that hides its first error from HDF5, which does not recover from a failed write.

    After the error, every call pretends to succeed. The caller raises `error` once the file is
    closed.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self._stream, name)

        def call(*arguments: Any) -> Any:
            try:
                if self.error is None:
                    return method(*arguments)
            except OSError as error:
                self.error = error
            return len(arguments[0]) if name in ("write", "readinto") else 0

        return call


@contextmanager
def new_hdf5(path: Path, folder: Path | None = None) -> Iterator[h5py.File]:
    """A new HDF5 file that appears at `path` only when it is whole. See `replacing`."""
    with replacing(path, folder) as stream:
        holding = _HoldingErrors(stream)
        try:
            with h5py.File(holding, "w") as file:
                yield file
        finally:
            if holding.error:
                raise holding.error


@contextmanager
def exclusive(out: PathLike) -> Iterator[Path]:
    """Lock an output against other runs, and yield its resolved path."""
    path = Path(out).resolve()
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {out}: it is not a regular file.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {out}: there is no folder {path.parent}.")
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(path))
        except filelock.Timeout:
            raise InputError(f"Another run is writing {out}.") from None
        except OSError as error:
            raise write_failure(out, error) from None
        yield path
