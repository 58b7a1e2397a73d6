"""A weather file as the sets of variables in it: one for NetCDF, and several for ZIP or GRIB."""

import math
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from tdopf_jax._cases.scenarios.variables import Variable, at_place, open_variables
from tdopf_jax._cases.text.decoding import require_file
from tdopf_jax._cases.weather import grib
from tdopf_jax._errors import InputError

_MOST_PACKED = 1000
_MEMBER_AXES = ("number", "realization", "member", "ens", "ensemble", "ensemble_member")


class Dataset(NamedTuple):
    """Variables that share their times and their grid. It can be sent to another process."""

    path: Path
    version: tuple[int, int]
    """The file's size and modification time when it was first opened."""
    packed: str = ""
    """Its file in a ZIP archive."""
    messages: grib.Series | None = None
    member: str = ""
    """Its label in an ensemble, if it has one."""
    member_at: tuple[str, int] | None = None
    """The file's axis of members, and this one's place on it."""

    @property
    def label(self) -> str:
        return f"{self.packed} in {self.path.name}" if self.packed else self.path.name

    @contextmanager
    def open(self) -> Iterator[dict[str, Variable]]:
        if _version(self.path) != self.version:
            raise InputError(f"{self.path} has changed since it was opened.")
        if self.messages is not None:
            yield grib.variables_of(self._file(), self.messages)
            return
        with open_variables(self._file()) as variables:
            if self.member_at is None:
                yield variables
            else:
                yield {name: at_place(each, *self.member_at) for name, each in variables.items()}

    def _file(self) -> Path:
        return _unpacked(self.path, self.version)[1][self.packed] if self.packed else self.path

    def members(self) -> list["Dataset"]:
        """One for each member of an ensemble that it holds."""
        if self.messages is not None:
            return [self._replace(member=self.messages.member)]
        with self.open() as variables:
            sizes = {
                axis: size
                for each in variables.values()
                for axis, size in zip(
                    each.dimensions, getattr(each.data, "shape", ()), strict=False
                )
            }
            for name in (name for name in (*sizes, *variables) if name.lower() in _MEMBER_AXES):
                labels = variables[name].labels() if name in variables else range(sizes[name])
                if name in sizes:
                    return [
                        self._replace(member=str(label), member_at=(name, place))
                        for place, label in enumerate(labels)
                    ]
                if len(labels) == 1:
                    return [self._replace(member=str(labels[0]))]
        return [self]


def _version(path: Path) -> tuple[int, int]:
    require_file(path, math.inf)
    status = path.stat()
    return status.st_size, int(status.st_mtime)


def _begins_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(mark)) == mark


def by_member(paths: Sequence[Path]) -> dict[str, list[Dataset]]:
    """The datasets of each member of an ensemble. One that is of no member goes with them all."""
    datasets = [each for path in paths for whole in _datasets_in(path) for each in whole.members()]
    in_order = list(dict.fromkeys(each.member for each in datasets if each.member)) or [""]
    if all(name.isdecimal() for name in in_order):  # whatever order the files were named in
        in_order.sort(key=int)
    return {name: [each for each in datasets if each.member in (name, "")] for name in in_order}


def _datasets_in(path: Path) -> list[Dataset]:
    """A file is known by its contents, since the CDS gives a ZIP archive the ending .nc."""
    version = _version(path)
    path = path.resolve()
    files = _unpacked(path, version)[1] if _begins_with(path, b"PK") else {"": path}
    return [
        Dataset(path, version, packed, messages)
        for packed, file in files.items()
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
            if len(members) > _MOST_PACKED or size > shutil.disk_usage(folder.name).free / 2:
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
