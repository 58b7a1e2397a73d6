"""The .con, .sub and .mon files, which can go with any kind of case."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from tdopf_jax._cases.psse.contingencies import ContingencyList
from tdopf_jax._cases.psse.elements import Elements
from tdopf_jax._cases.psse.monitoring import Monitoring
from tdopf_jax._cases.psse.subsystems import Subsystems
from tdopf_jax._cases.study import Study
from tdopf_jax._errors import InputError
from tdopf_jax._security.names import UnreadableList

LISTS = "con", "sub", "mon"


def companions(
    path: Path, kinds: Sequence[str], chosen: Mapping[str, Path | None]
) -> dict[str, Path]:
    """The files to read with a case, by kind: those `chosen`, or else those beside its `path`."""
    found = {}
    for kind in kinds:
        spellings = (path.with_suffix(f".{each}") for each in (kind, kind.upper(), kind.title()))
        found[kind] = next(filter(Path.is_file, spellings), None)
    return {kind: file for kind, file in (found | dict(chosen)).items() if file is not None}


def with_lists(study: Study, files: Mapping[str, Path], elements: Elements | None = None) -> Study:
    """The study with what these files say. `elements` are those of a RAW case."""
    study = dataclasses.replace(study, files=files)
    if not files.keys() & {"con", "mon"}:
        return study
    elements = elements or Elements.of_study(study)
    subsystems = Subsystems(elements, files.get("sub"))
    if "mon" in files:
        grid = Monitoring(files["mon"], study.grid, elements, subsystems).grid
        study = dataclasses.replace(study, grid=grid)
    if "con" not in files:
        return study
    outages: Sequence[str]
    try:
        outages = ContingencyList(files["con"], elements, subsystems).outages
    except InputError as error:  # it must not stop a command that has no use for the list
        outages = UnreadableList(error)
    return dataclasses.replace(study, outages=outages)
