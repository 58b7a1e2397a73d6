"""Writing a network as a MATPOWER .m file."""

import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from tdopf_jax._cases.columns import NAMES
from tdopf_jax._cases.matpower.from_study import study_tables
from tdopf_jax._cases.matpower.matlab.source import assignment, function_name, number, string
from tdopf_jax._cases.other_fields import RESULTS
from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._errors import InputError, write_failure
from tdopf_jax._flow.result import Flow
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ThermalModel


def write_case(
    path: str | os.PathLike[str],
    source: Study | Grid,
    flow: Flow | None = None,
    heat: ThermalModel | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Save a grid, or a study's grid and costs, at full precision.

    The case's other columns and fields are kept. The format has no place for thermal data or valve
    points, and takes the rest as follows.

    - A unit that is switched off has status 0, as has a DC line that was ignored on reading. A bus
      that the flow dropped has type 4.
    - A dispatch's rows for DC lines go back to `dcline`, and those for controllable elements are
      generators. The ends of a pandapower DC line are generators that are not tied together.
    - Costs that differ from the case's make a new `gencost`. A unit with both segments and a term
      above the first degree keeps its polynomial alone.
    - `participation` is `APF`. That units are governed cannot be said.
    - Static injections are negative load. Branch conductances and line-end shunts are the bus
      shunts that give the same voltages.
    - `rating_share`, `circuits`, `trip_group`, `monitored`, `limits_mva`, rated voltages and the
      ids of circuits and units are left out. The unheated flow is the same.
    - Automatic controls stay where the flow left them, and each load is constant, at its voltage.
    - Interfaces are `if`, by number. Limits on a voltage's change after an outage are left out.
    - What a study adds for a dispatch, such as its outages, controls and stores, is left out with
      no warning.
    - If a bus is numbered 0, every number is one higher.

    Args:
        path: The .m file to write. It appears whole or not at all.
        source: A grid or a study. What MATPOWER has no place for is named in a warning.
        flow: A converged solution, whose voltages and outputs take the place of the grid's.
        heat: The flow's thermal model. Resistances are then written hot, so that an ordinary
            power flow of the file gives the same answer.
        overwrite: Whether to replace a file that exists.
    """
    path = Path(path)
    if path.suffix != ".m":
        raise InputError(f"A MATPOWER case file must end in .m, unlike {path}.")
    if not isinstance(source, Study | Grid):
        raise InputError(f"write_case needs a Study or a Grid, not {quoted(source)}.")
    study = source if isinstance(source, Study) else Study(name=path.stem, grid=source)
    case = study_tables(study, flow, heat, str(path))
    lines = _lines(path.stem, study, case, hot=flow is not None and heat is not None)
    _save(path, "".join(f"{line}\n" for line in lines), overwrite)


def _lines(stem: str, study: Study, case: CaseTables, hot: bool) -> Iterator[str]:
    yield f"function mpc = {function_name(stem)}"
    yield f"% Written by tdopf-jax from {string(study.name)}."
    if hot:
        yield "% Resistances are at their solved temperatures: do not heat them again."
    yield "\nmpc.version = '2';"
    yield f"mpc.baseMVA = {number(case.base_mva)};"
    for name, table in case.tables.items():
        yield "\n% " + " ".join(NAMES[name][: table.shape[1]])
        yield from assignment(f"mpc.{name}", table, case.origin)
    fields = {name: value for name, value in case.others.items() if name not in RESULTS}
    if names := study.grid.topology.bus_names:
        fields["bus_name"] = [[name] for name in names]
    yield from assignment("mpc", fields, case.origin)


def _save(path: Path, text: str, overwrite: bool) -> None:
    """Writes a draft and then renames it, so that the file appears whole or not at all."""
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite and os.path.lexists(path):
            raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it.")
        os.replace(draft, path)
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
