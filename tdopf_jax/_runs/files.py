"""Files that appear whole or not at all, and that one run at a time may write."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import filelock
import h5py

from tdopf_jax._errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[BinaryIO]:
    """A stream that becomes `path` once it is whole and on the disk, or else leaves no trace."""
    partial = (folder or path.parent) / f".{path.name}.partial"
    try:
        with open(partial, "w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the rename must reach the disk before older copies are removed
        directory = os.open(path.parent, os.O_RDONLY)
        os.fsync(directory)
        os.close(directory)


class _HoldingErrors:
    """A stream that keeps its first error for later: HDF5 does not recover from a failed write."""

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
    """The output's real path, locked. The system frees the lock however the process ends."""
    path = Path(out).resolve()
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {out}: it is not a regular file.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {out}: there is no folder {path.parent}.")
    lock = path.with_name(f".{path.name}.lock")
    busy = InputError(f"Another run is writing {out}.")
    with ExitStack() as stack:
        try:
            opened = stack.enter_context(open(lock, "ab"))
            stack.enter_context(filelock.FileLock(lock, timeout=0))
        except filelock.Timeout:
            raise busy from None
        except OSError as error:
            raise InputError(f"Cannot write {out}: {error.strerror}.") from None
        if os.name == "posix":
            # A run removes its lock file as it ends, and a lock on a removed file guards nothing.
            if os.fstat(opened.fileno()).st_nlink == 0:
                raise busy
            stack.callback(lock.unlink, missing_ok=True)
        yield path
