"""Where a run's blocks go, so that no finished block is ever lost.

While a run goes, RUN.h5 holds its settings and the folder RUN.h5.blocks holds one file a block.
Every file is written beside its place and then renamed. The last step merges them into RUN.h5.
"""

import errno
import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._runs.options import PathLike, RunOptions
from tdopf_jax._runs.storage import layout
from tdopf_jax._runs.storage.files import exclusive, new_hdf5, open_hdf5
from tdopf_jax._runs.storage.layout import Variable, Variables
from tdopf_jax._strict_json import strict, to_json

Span = tuple[int, int]
"""The first item of a block, and the item after its last."""
_RESUME = Argument("resume")
_OVERWRITE = Argument("overwrite")
_MOST_DIFFERENCES = 8
_BLOCK_NAME = re.compile(r"(\d+)-(\d+)\.h5")


@dataclass
class Block:
    """The results of the items from `start` up to `stop`.

    Each array in `rows` has a row for each item. `totals` are for the block as a whole.
    """

    start: int
    stop: int
    rows: dict[str, np.ndarray]
    totals: dict[str, np.ndarray] = field(default_factory=dict)


def blocks_folder(path: Path) -> Path:
    return path.with_name(path.name + ".blocks")


def finished_blocks(path: Path) -> dict[Span, Path]:
    """The block files of the run at `path`, in the order of their items."""
    folder = blocks_folder(path)
    if not folder.is_dir():
        return {}
    blocks = []
    for name in os.listdir(folder):
        if match := _BLOCK_NAME.fullmatch(name):
            span = int(match[1]), int(match[2])
            blocks.append((span, folder / name))
    return dict(sorted(blocks))


def read_block(span: Span, path: Path, names: Sequence[str] | None = None) -> Block:
    """Read a block's file. `names` chooses among its rows, and its totals are always read."""
    try:
        file = open_hdf5(path)
    except InputError as error:
        raise InputError(f"{error} Without this block, a resume computes it again.") from error
    with file:
        wanted = file["rows"] if names is None else names
        rows = {name: file["rows"][name][()] for name in wanted}
        totals = {name: data[()] for name, data in file["totals"].items()}
        return Block(*span, rows, totals)


def open_result(path: PathLike) -> h5py.File:
    """Open a result file for reading. Another kind of file, or a newer format, is refused."""
    file = open_hdf5(path)
    version = file.attrs.get("format_version")
    if str(file.attrs.get("format")) != layout.FORMAT or version is None:
        file.close()
        raise InputError(f"{path} is not a tdopf-jax result.")
    if version > layout.FORMAT_VERSION:
        file.close()
        raise InputError(f"{path} has format version {version}: upgrade tdopf-jax to read it.")
    return file


def exists_error(path: Path) -> InputError:
    return InputError(f"{path} exists. Use ", _RESUME, " to go on with it, or ", _OVERWRITE, ".")


class Store:
    """Holds a run's blocks in memory. `FileStore` has the same methods, and uses the disk."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self.complete = False
        self._blocks: list[Block] = []

    def recall(self, name: str) -> np.ndarray | None:
        """A variable that an earlier process stored for this run."""
        return None

    def summary(self) -> dict[str, Any]:
        """The stored summary of a run that an earlier process completed."""
        return {}

    def begin(self, variables: Variables) -> None:
        """Start or resume the run, with the variables that its file holds from the start."""

    def spans(self) -> list[Span]:
        """The spans of the blocks that are already on the disk, in order."""
        return []

    def earlier_blocks(self) -> Iterator[Block]:
        """The blocks of `spans`, with their totals and without their rows."""
        return iter(())

    def add(self, block: Block) -> None:
        if block.rows:
            self._blocks.append(Block(block.start, block.stop, block.rows))

    def rows(self, name: str) -> np.ndarray:
        """One array for all the finished items, in their order."""
        in_order = sorted(self._blocks, key=lambda block: block.start)
        return np.concatenate([block.rows[name] for block in in_order])

    def finish(self, variables: Variables, summary: Mapping[str, Any]) -> None:
        """Merge the blocks into the result file, with these further variables and the summary."""


@dataclass(frozen=True)
class Description:
    """What a result file says about its run."""

    kind: str
    item: str
    """What the run counts: `trial` or `scenario`."""
    count: int
    settings: Mapping[str, Any]
    """Everything that must be the same for the run to be resumed."""
    rows: Mapping[str, tuple[str, str]]
    """The dimensions and the unit of each array that is stored by item."""


class FileStore(Store):
    """Holds a run in a result file and, until it is complete, in a folder of blocks."""

    def __init__(self, path: Path, about: Description, options: RunOptions) -> None:
        super().__init__(about.settings)
        self._name = options.name
        self._path = path
        self._folder = blocks_folder(path)
        self._about = about
        self._resumed = options.resume and path.exists()
        self._earlier_versions: list[dict[str, str]] = []
        self._head: Variables = {}
        self._head_is_stale = False
        self._stored_settings = strict(about.settings)
        if self._resumed:
            self._check_settings()
        elif path.exists() and not options.overwrite:
            raise exists_error(path)
        elif finished_blocks(path) and not options.overwrite:
            raise InputError(
                f"{self._folder} has lost its {path.name}: put it back, or ", _OVERWRITE, "."
            )

    def _check_settings(self) -> None:
        """Refuse to resume a run that another build began, or that has other settings."""
        with open_result(self._path) as file:
            self._stored_settings = json.loads(file.attrs["settings"])
            old = self._stored_settings | {"kind": file.attrs["kind"]}
            self.complete = bool(file.attrs["complete"])
            if file.attrs.get("source") != layout.source_digest():
                version = json.loads(file.attrs["versions"])["tdopf-jax"]
                raise InputError(
                    f"Cannot resume {self._path}: it was begun by another build of tdopf-jax, of "
                    f"version {version}, and needs that one to go on. It still opens, with every "
                    "finished block. To run it afresh, use ",
                    _OVERWRITE,
                    ".",
                )
        new = strict(self._about.settings) | {"kind": self._about.kind}
        # Runs of different kinds differ in most settings, so only the kind is reported.
        keys = old | new if old["kind"] == new["kind"] else ["kind"]
        # The files may have been renamed. Their digest says whether the values are the same.
        differing = [key for key in keys if old.get(key) != new.get(key) and key != ORIGINS]
        parts = list[str]()
        for key in differing[:_MOST_DIFFERENCES]:
            change = f" was {old.get(key)} and is now {new.get(key)}"
            parts += ["; " if parts else ": ", Argument(key)]
            parts.append(" differs" if "sha256:" in change else change)
        if parts:
            raise InputError(f"Cannot resume {self._path}", *parts, ".")
        if self.complete:
            shutil.rmtree(self._folder, ignore_errors=True)

    def recall(self, name: str) -> np.ndarray | None:
        if not self._resumed:
            return None
        with open_result(self._path) as file:
            return layout.load(file[name]) if name in file else None

    def summary(self) -> dict[str, Any]:
        with open_result(self._path) as file:
            return json.loads(file.attrs["summary"])

    def _write_head(self, file: h5py.File, variables: Variables, complete: bool) -> None:
        """Write the attributes and the variables that do not come from the blocks."""
        about = self._about
        file.attrs.update(
            format=layout.FORMAT,
            format_version=layout.FORMAT_VERSION,
            source=layout.source_digest(),
            kind=about.kind,
            name=self._name,
            complete=int(complete),
            item=about.item,
            count=about.count,
            seed=about.settings["seed"],
            solver_path=about.settings["solver_path"],
            settings=to_json(about.settings),
            versions=to_json(layout.versions()),
            earlier_versions=to_json(self._earlier_versions),
            block_rows=to_json(about.rows),
        )
        layout.write(file, variables)

    def begin(self, variables: Variables) -> None:
        self._head = variables
        if self._resumed:
            self._note_versions()
        else:
            # The file goes first. Otherwise a crash here could leave an old run that can be
            # resumed, but whose blocks are gone.
            self._path.unlink(missing_ok=True)
            shutil.rmtree(self._folder, ignore_errors=True)
        self._folder.mkdir(exist_ok=True)
        if not self._resumed or self._head_is_stale:
            with new_hdf5(self._path, self._folder) as file:
                self._write_head(file, variables, complete=False)

    def _note_versions(self) -> None:
        """If the packages have changed since the run began, warn and keep the old versions."""
        with open_result(self._path) as file:
            then = json.loads(file.attrs["versions"])
            now = layout.versions()
            self._earlier_versions = json.loads(file.attrs.get("earlier_versions", "[]"))
        self._head_is_stale = then != now
        if then != now:
            self._earlier_versions.append(then)
            warn(
                f"{self._path.name} is resumed under other versions, which may round differently: "
                f"{layout.version_changes(then, now)}. The file records both."
            )

    def spans(self) -> list[Span]:
        return list(finished_blocks(self._path))

    def earlier_blocks(self) -> Iterator[Block]:
        return (read_block(*each, names=()) for each in finished_blocks(self._path).items())

    def add(self, block: Block) -> None:
        path = self._folder / f"{block.start:012}-{block.stop:012}.h5"
        with new_hdf5(path) as file:
            rows = file.create_group("rows")
            totals = file.create_group("totals")
            rows.update(block.rows)
            for name, data in block.totals.items():
                totals.create_dataset(name, data=data, compression="lzf")

    def rows(self, name: str) -> np.ndarray:
        if self.complete:
            with open_result(self._path) as file:
                if json.loads(file.attrs["settings"]) != self._stored_settings:
                    raise InputError(f"{self._path} now holds another run than this result's.")
                return layout.with_own_type(name, file[name][()])
        blocks = finished_blocks(self._path).items()
        return np.concatenate([read_block(*each, [name]).rows[name] for each in blocks])

    def finish(self, variables: Variables, summary: Mapping[str, Any]) -> None:
        blocks = finished_blocks(self._path)
        needed = sum(path.stat().st_size for path in blocks.values())
        if self._about.rows:
            needed += 8 * self._about.count  # the items' numbers, at 8 bytes each
        if shutil.disk_usage(self._folder).free < needed:
            lack = f"Merging the blocks needs {needed / 1e6:.1f} MB free"
            raise OSError(errno.ENOSPC, lack, str(self._path))
        with new_hdf5(self._path, self._folder) as file:
            self._write_head(file, {**self._head, **variables}, complete=True)
            file.attrs["summary"] = to_json(summary)
            if self._about.rows:
                self._copy_rows(file, blocks)
        self.complete = True
        self._stored_settings = strict(self._about.settings)
        shutil.rmtree(self._folder)

    def _copy_rows(self, file: h5py.File, blocks: dict[Span, Path]) -> None:
        """Copy the rows into the result file, with only one block in memory at a time."""
        item = self._about.item
        count = self._about.count
        if item not in file:
            layout.create(file, item, Variable(item, "", np.arange(0)), count)
        for span, path in blocks.items():
            file[item][slice(*span)] = np.arange(*span)
            for name, data in read_block(span, path).rows.items():
                if name not in file:
                    dimensions, unit = self._about.rows[name]
                    layout.create(file, name, Variable(dimensions, unit, data), count)
                file[name][slice(*span)] = data


@contextmanager
def open_store(about: Description, options: RunOptions) -> Iterator[Store]:
    """The store that the options ask for, in memory or on the disk.

    An output that cannot be written, or that another run holds, is refused before any work is done.
    """
    if options.resume and options.overwrite:
        raise InputError("Choose one of ", _RESUME, " and ", _OVERWRITE, ".")
    if options.out is None:
        if options.resume:
            raise InputError(
                _RESUME, " needs ", Argument("out"), ", the file of the run to go on with."
            )
        yield Store(about.settings)
        return
    with exclusive(options.out) as path:
        yield FileStore(path, about, options)
