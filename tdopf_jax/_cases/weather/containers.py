"""A weather file as the sets of variables in it: one for NetCDF, and several for ZIP or GRIB."""

import math
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tdopf_jax._cases.scenarios.variables import Variable, open_variables
from tdopf_jax._cases.text.decoding import require_file
from tdopf_jax._cases.weather import grib
from tdopf_jax._errors import InputError

_MOST_MEMBERS = 1000


class Dataset(NamedTuple):
    """Variables that share their times and their grid. It can be sent to another process."""

    path: Path
    version: tuple[int, int]
    """The file's size and modification time when it was first opened."""
    member: str = ""
    """Its file in a ZIP archive."""
    messages: grib.Series | None = None

    @property
    def label(self) -> str:
        return f"{self.member} in {self.path.name}" if self.member else self.path.name

    @contextmanager
    def open(self) -> Iterator[dict[str, Variable]]:
        if _version(self.path) != self.version:
            raise InputError(f"{self.path} has changed since it was opened.")
        if self.messages is not None:
            yield grib.variables_of(self._file(), self.messages)
            return
        with open_variables(self._file()) as variables:
            yield variables

    def _file(self) -> Path:
        return _unpacked(self.path, self.version)[1][self.member] if self.member else self.path


def _version(path: Path) -> tuple[int, int]:
    require_file(path, math.inf)
    status = path.stat()
    return status.st_size, int(status.st_mtime)


def _begins_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(mark)) == mark


def datasets_in(path: Path) -> list[Dataset]:
    """A file is known by its contents, since the CDS gives a ZIP archive the ending .nc."""
    version = _version(path)
    path = path.resolve()
    files = _unpacked(path, version)[1] if _begins_with(path, b"PK") else {"": path}
    return [
        Dataset(path, version, member, messages)
        for member, file in files.items()
        for messages in (grib.series_in(file) if _begins_with(file, b"GRIB") else [None])
    ]


@cache
def _unpacked(
    path: Path, version: tuple[int, int]
) -> tuple[TemporaryDirectory[str], dict[str, Path]]:
    """An archive's files by name, in a folder that lasts as long as the process."""
    folder = TemporaryDirectory(prefix="tdopf-weather-")
    found = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if _is_data(each)]
            size = sum(each.file_size for each in members)
            if len(members) > _MOST_MEMBERS or size > shutil.disk_usage(folder.name).free / 2:
                raise InputError(f"{path} is too large to unpack here. Unpack it yourself.")
            for number, member in enumerate(members):
                found[member.filename] = Path(folder.name, str(number))
                with archive.open(member) as packed, found[member.filename].open("wb") as plain:
                    shutil.copyfileobj(packed, plain)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be unpacked: {error}") from None
    if not found:
        raise InputError(f"{path} is a ZIP archive with no NetCDF or GRIB file in it.")
    return folder, found


def _is_data(member: zipfile.ZipInfo) -> bool:
    name = Path(member.filename)
    is_note = name.suffix.lower() in (".txt", ".md", ".json", ".png", ".pdf", ".idx")
    return not (member.is_dir() or is_note or name.name.startswith("."))
