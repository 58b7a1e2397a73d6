"""Scenarios in HDF5 or NetCDF, with a dataset for each field."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._cases.problems import Problems, quoted
from tdopf_jax._cases.scenarios.fields import ALIASES, AXES, LABELS, Scenarios
from tdopf_jax._errors import InputError, nearest
from tdopf_jax._grid import Topology
from tdopf_jax._physics.ranges import out_of_range, range_fault

_SLICE_VALUES = 2**20


class Hdf5Scenarios(Scenarios):
    """Holds the file's name only. Each slice is checked as it is read."""

    def __init__(self, path: Path, topology: Topology) -> None:
        self._path = path.resolve()
        self._version = self._file_version()
        with self._open() as file:
            self._datasets = _datasets(file, topology, Problems(str(path)))
            shapes = {field: file[name].shape for field, name in self._datasets.items()}
        super().__init__(tuple(shapes), next(iter(shapes.values()))[0])
        digest = hashlib.sha256(repr(shapes).encode())
        step = max(1, _SLICE_VALUES // sum(math.prod(shape[1:]) for shape in shapes.values()))
        for start in range(0, len(self), step):
            for values in self.read(start, start + step).values():
                digest.update(values.tobytes())
        self._digest = digest.hexdigest()

    @property
    def digest(self) -> str:
        return self._digest

    def _file_version(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, int(status.st_mtime)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import h5py

        try:
            if self._file_version() != self._version:
                raise InputError(f"{self._path} has changed since it was opened.")
            with h5py.File(self._path, "r") as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"{self._path} cannot be read as HDF5: {error}") from None

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        problems = Problems(str(self._path))
        with self._open() as file:
            block = {f: file[name][start:stop].astype(float) for f, name in self._datasets.items()}
        for field, values in block.items():
            for place in np.argwhere(out_of_range(field, values))[:8].tolist():
                index = [start + place[0], *place[1:]]
                fault = range_fault(field, values[tuple(place)])
                problems.add(f"{self._datasets[field]}{index}: {fault}")
        problems.raise_if_any()
        return block


def _datasets(file: Any, topology: Topology, problems: Problems) -> dict[str, str]:
    """The name of each field's dataset."""
    names: dict[str, str] = {}
    counts = {}
    for name in file:
        field = ALIASES.get(name.lower(), name.lower())
        if field in LABELS or field in ("bus", "gen", "branch"):  # coordinates
            continue
        if field not in AXES:
            problems.add(f"unknown dataset {quoted(name)}. {nearest(field, AXES)}")
            continue
        axis, shape = AXES[field], getattr(file[name], "shape", None)
        allowed: dict[tuple[int, ...], str] = {} if axis in ("bus", "gen") else {(): "(scenarios,)"}
        if axis:
            rows = getattr(topology, f"n_{axis}")
            allowed[rows,] = f"(scenarios, {rows})"
        if not shape or shape[1:] not in allowed or file[name].dtype.kind not in "fiu":
            wanted = " or ".join(allowed.values())
            problems.add(f"{name} must be numbers of shape {wanted}; its shape is {shape}.")
        elif field in names:
            problems.add(f"{name} repeats {names[field]}.")
        else:
            names[field], counts[name] = name, shape[0]
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        problems.add(f"the datasets differ in their number of scenarios: {listed}.")
    if not any(counts.values()) and not problems.count:
        problems.add(f"there are no scenarios. Give datasets from: {', '.join(AXES)}.")
    problems.raise_if_any()
    return dict(sorted(names.items()))
