"""Other people's PSS/E files: `python -m benchmarks.psse [SECTION ...]`.

They are looked for in `psse/` and `go/`, under `../shared/public` or the folder in `PUBLIC_FILES`.
"""

import os
from pathlib import Path

import numpy as np

import tdopf_jax as td
from benchmarks.workload import Rows, fastest, measured, run_sections
from tdopf_jax._cases.psse.case import RawCase
from tdopf_jax._cases.psse.raw_file import RawFile
from tests.places import PUBLIC

FOLDER = Path(os.environ.get("PUBLIC_FILES", PUBLIC))


def saved_voltages() -> Rows:
    """Our flow beside each file's own voltages, and the mismatch at those"""
    yield (
        "File",
        "Revision",
        "Buses",
        "Out of balance",
        "Worst, MVA",
        "At bus",
        "p.u. apart",
        "Degrees",
    )
    for path in sorted(FOLDER.glob("psse/*.raw")):
        try:
            case = RawCase(RawFile(path))
        except td.InputError as error:
            yield path.stem, str(error).removeprefix(str(path)).strip(), *[None] * 6
            continue
        mismatch, tolerance = case.saved_mismatch()
        grid = td.load_case(path, ignore_unmodelled=True)
        flow, own, worst = td.power_flow(grid), slice(case.buses.in_file), mismatch.argmax()
        turned = (np.asarray(flow.va) - np.asarray(grid.va) + 180) % 360 - 180
        yield (
            *(path.stem, case.raw.revision, case.buses.in_file, int((mismatch > tolerance).sum())),
            *(mismatch[worst], str(case.buses["I"][worst])),
            *(float(np.abs(each[own]).max()) for each in (flow.vm - grid.vm, turned)),
        )


def scenarios() -> Rows:
    """The GO Competition's scenarios: loading with all their lists, and `opf --outage none`"""
    yield "Scenario", "Buses", "Contingencies", "Seconds to load", "Cost, $/h", "Feasible"
    for path in sorted(FOLDER.glob("go/*/case.raw")):
        seconds = fastest({"load": lambda path=path: td.load_study(path).grid}, 3)["load"]
        study, found = td.load_study(path), measured("opf", path, "--outage", "none")[0]
        sizes = study.grid.topology.n_bus, len(study.outages)
        yield (
            path.parent.name,
            *sizes,
            seconds,
            f"{found['cost'] or np.nan:,.2f}",
            found["feasible"],
        )


if __name__ == "__main__":
    run_sections(saved_voltages, scenarios)
