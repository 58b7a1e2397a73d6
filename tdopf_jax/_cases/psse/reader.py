"""Reads a PSS/E RAW file, and the files beside it, as a `Study`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tdopf_jax._cases.psse import notices
from tdopf_jax._cases.psse.case import RawCase
from tdopf_jax._cases.psse.elements import Elements
from tdopf_jax._cases.psse.lists import LISTS, companions, with_lists
from tdopf_jax._cases.psse.raw_file import RawFile
from tdopf_jax._cases.psse.regulators import RawRegulators
from tdopf_jax._cases.psse.rop_costs import RopCosts
from tdopf_jax._cases.psse.rop_file import RopFile
from tdopf_jax._cases.psse.rop_limits import RopLimits
from tdopf_jax._cases.psse.solver_line import IGNORED
from tdopf_jax._cases.psse.unit_files import read_participation
from tdopf_jax._cases.study import Study, bare_study
from tdopf_jax._cases.tables import CaseTables

COMPANIONS = "rop", "inl", *LISTS


@dataclass(frozen=True)
class Choices:
    """What a study file's `[psse]` says."""

    files: Mapping[str, Path | None] = field(default_factory=dict)
    """By kind, a file to read in place of the one beside the case, or None to read none."""
    droop: bool | None = None
    """Whether the .inl file has droops, if the study file says."""


def read_psse(path: Path, dc_lines: bool, choices: Choices) -> Study:
    raw = RawFile(path)
    files = companions(path, COMPANIONS, choices.files)
    keeps_limits = raw.solver_options.VARLIM != IGNORED
    with np.errstate(all="ignore"):  # the tables' own checks name what has overflowed
        case = RawCase(raw)
        if not dc_lines:
            case.switch_off_dc_lines()
        tables = case.tables()
        regulators = RawRegulators(case)
    tables.leaves.update(regulators.found.leaves)
    tables.topology.update(regulators.found.topology, holds_q_limits=keeps_limits)
    notices.announce_what_stays(case)
    _share_the_slack(tables, case, files.get("inl"), choices.droop)

    rop = RopFile(files["rop"]) if "rop" in files else None
    costs = None if rop is None else RopCosts(rop, case)
    if costs is not None:
        tables.tables["gencost"] = costs.gencost
        held = costs.undispatched()
        tables["PMIN"][held] = tables["PMAX"][held] = tables["PG"][held]
    study = dataclasses.replace(
        bare_study(path.stem, tables),
        reactive_limits="release" if keeps_limits else "none",
        left_out=(*notices.left_out(case), *regulators.left_out),
        taps=case.taps,
        shunts=case.switched.controls(tables["BS"]),
        flow_limit=case.flow_limit,
        couplings=(),  # unlike MATPOWER, PSS/E does not write dispatchable loads as generators
    )
    elements = Elements.of_raw(case, study.grid.topology, regulators.shunt_names)
    if rop is not None and costs is not None:
        with np.errstate(all="ignore"):  # as above, for records that are not in use
            limits = RopLimits(rop, case, elements, costs)
        study = dataclasses.replace(
            study,
            costs=study.costs and costs.with_bends(study.costs),
            unmodelled=(*costs.unmodelled, *limits.unmodelled, *study.unmodelled),
            _dispatch_limits=limits,
        )
    return with_lists(study, files, elements)


def _share_the_slack(
    tables: CaseTables, case: RawCase, governors: Path | None, droop: bool | None
) -> None:
    """Fills in the participation factors, if any file says more of them than Pmax does."""
    base_loaded = np.flatnonzero(case.raw["generator"].wholes("BASLOD"))
    if governors is not None:
        tables["APF"][:] = read_participation(governors, case, droop)
    elif len(base_loaded):
        tables["APF"][:] = np.maximum(tables["PMAX"], 0.0)
    tables["APF"][base_loaded] = 0.0
