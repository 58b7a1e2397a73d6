"""Writing a network as a MATPOWER .m file."""

import dataclasses
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tdopf_jax._cases.capability_curves import write_curves
from tdopf_jax._cases.columns import INPUT_WIDTH, LEAF_COLUMNS, NAMES, TABLE
from tdopf_jax._cases.dc_lines import dc_line_table, terminals_as_dc_lines, without_dc_lines
from tdopf_jax._cases.dispatch_data import fixed_power_factors
from tdopf_jax._cases.gencost import gencost_table, read_costs
from tdopf_jax._cases.interfaces import write_interfaces
from tdopf_jax._cases.matpower.matlab.source import assignment, function_name, number, string
from tdopf_jax._cases.other_fields import RESULTS
from tdopf_jax._cases.problems import Problems, announce, quoted, some
from tdopf_jax._cases.storage import clear_set_points
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.tables import CaseTables, as_numbers
from tdopf_jax._errors import InputError, write_failure
from tdopf_jax._flow.couplers import with_fused_buses
from tdopf_jax._flow.regulation.choice import with_acting
from tdopf_jax._flow.regulation.loads import load_at
from tdopf_jax._flow.regulation.settings import as_regulated
from tdopf_jax._flow.result import Flow
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._opf.costs import Costs, joined, padded, taken
from tdopf_jax._physics.parameters import resistance
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import AnyArray
from tdopf_jax._topology import BusType, Topology

_UNWRITTEN = {
    "rating_share": "planning margins: each rating is written with its margin taken off, and "
    "heating the written case would treat it as the conductor's own",
    "v_min_outage": "lower voltage limits after an outage, so they are left out",
    "v_max_outage": "upper voltage limits after an outage, so they are left out",
    "v_drop_max": "limits on a voltage's drop after an outage, so they are left out",
    "v_rise_max": "limits on a voltage's rise after an outage, so they are left out",
    "interface_rating_b": "rating B for an interface, so its normal limits hold after an outage",
    "interface_rating_c": "rating C for an interface, so its normal limits hold after an outage",
    "load_p_fixed": "fixed loads, so a scenario scales them all",
    "interface_monitored": "interfaces for the intact network alone, so all hold after an outage",
    "circuits": "parallel circuits: each row is written as one branch, which trips whole",
    "trip_group": "three-winding transformers: their legs are written as separate branches",
    "limits_mva": "choice of what each rating limits, so all are written alike",
    "rated_v_from": "rated voltage for a from end, so its rated current is at the bus's",
    "rated_v_to": "rated voltage for a to end, so its rated current is at the bus's",
    "monitored": "choice of branches to monitor, so every rating holds after an outage",
}
"""The leaves that MATPOWER has no place for, each with the end of "MATPOWER has no ..."."""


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
    study = dataclasses.replace(study, grid=with_fused_buses(_as_plain(study.grid, flow, path)))
    case = _case(study, str(path))
    if flow is not None:
        _apply_flow(case, flow)
        if heat is not None:
            hot = np.asarray(resistance(study.grid, heat, flow.temperature))
            case["BR_R"][:] = np.where(np.isnan(hot), case["BR_R"], hot)
    elif np.any(study.grid.participation):
        announce(
            case.origin,
            "the participation factors are written as APF, which a power flow of the file uses "
            "only if it is asked for a distributed slack.",
        )
    _fold_branch_shunts(case, study.grid)
    _warn_of_names_and_terminals(case, study.grid.topology)
    _fold_static(case, study.grid)
    _write_dc_lines(case, study, flow)
    _write_costs(case, study)
    write_interfaces(case, study.grid)
    _warn_of_couplings(case, study)
    for leaf, lost in _UNWRITTEN.items():
        if np.any(np.asarray(getattr(study.grid, leaf)) != LEAVES[leaf]["default"]):
            announce(case.origin, f"MATPOWER has no {lost}.")
    lines = _lines(path.stem, study, case, hot=flow is not None and heat is not None)
    _save(path, "".join(f"{line}\n" for line in lines), overwrite)


def _as_plain(grid: Grid, flow: Flow | None, path: Path) -> Grid:
    """The grid with its automatic controls at rest and its loads constant, as in the `flow`."""
    topology = grid.topology
    vm = np.asarray(grid.vm if flow is None else np.where(np.isnan(flow.vm), grid.vm, flow.vm))
    if topology._is_regulated:
        announce(str(path), "MATPOWER has no automatic controls, so each stays where it is.")
        grid = grid if flow is None else as_regulated(grid, flow)
        grid = with_acting(grid, (False,) * topology.n_regulator, vm)
    if topology.voltage_dependent_loads:
        announce(str(path), "MATPOWER's loads are constant, so each is written at its voltage.")
        grid = grid.replace(load_p=load_at(grid, "p", vm), load_q=load_at(grid, "q", vm))
    return grid


def _tables_read(study: Study) -> CaseTables | None:
    """The tables that the study was read from, or None if they no longer fit its grid.

    They still fit a dispatch's grid, which has further rows for DC terminals and flexible units.
    """
    read = study.tables
    topology = study.grid.topology
    if read is None:
        return None
    buses = len(read.tables["bus"])
    gens = len(read.tables["gen"])
    branches = len(read.tables["branch"])
    further = 2 * _dc_lines_as_terminals(study) + len(study.flexible)
    same = (buses, branches) == (topology.n_bus, topology.n_branch)
    return read if same and topology.n_gen in (gens, gens + further) else None


def _dc_lines_as_terminals(study: Study) -> int:
    """How many of the DC lines that were read a dispatch has made into pairs of generator rows."""
    if study.tables is None or study.grid.topology.n_dc_line:
        return 0
    table = as_numbers(study.tables.others.get("dcline"))
    extra = study.grid.topology.n_gen - len(study.tables.tables["gen"])
    return len(table) if table is not None and extra == 2 * len(table) else 0


def _case(study: Study, origin: str) -> CaseTables:
    """The tables to write: the grid's values, over any other columns of the case that was read."""
    grid = study.grid
    topology = grid.topology
    read = _tables_read(study)
    counts = {"bus": topology.n_bus, "gen": topology.n_gen, "branch": topology.n_branch}
    case = CaseTables(
        origin=origin,
        base_mva=topology.base_mva,
        tables={name: np.zeros((count, INPUT_WIDTH[name])) for name, count in counts.items()},
        branch_g=np.asarray(grid.g, float),
        others=dict(read.others) if read else {},
    )
    case["BUS_AREA"][:] = topology._regions("area")
    case["ZONE"][:] = topology._regions("zone")
    case["MBASE"][:] = topology.base_mva
    if read:
        for name in counts:
            table = read.tables[name]
            case.tables[name][: len(table)] = table
    untapped = case["TAP"] == 0  # MATPOWER's mark of a line, which is kept if the ratio is still 1

    for leaf, about in LEAVES.items():
        values = np.asarray(getattr(grid, leaf))
        if values.shape != (grid._rows(leaf),) or np.isnan(values).any():
            raise InputError(f"{leaf} must be one number for each {about['axis']} row.")
    for leaf, column in LEAF_COLUMNS.items():
        values = np.asarray(getattr(grid, leaf))
        # A float32 grid has rounded its values, so one that is unchanged keeps the file's digits.
        with np.errstate(over="ignore"):
            unchanged = values.dtype == np.float32 and case[column].astype(np.float32) == values
        case[column][:] = np.where(unchanged, case[column], values)
    case["TAP"][untapped & (case["TAP"] == 1)] = 0
    for column in ("ANGMIN", "ANGMAX"):
        case[column].clip(-360, 360, out=case[column])

    numbers = topology.bus_number
    if numbers.min() == 0:
        numbers = numbers + 1
        announce(origin, "MATPOWER has no bus 0, so every bus number is written one higher.")
    case["BUS_I"][:] = numbers
    case["BUS_TYPE"][:] = topology.bus_type
    case["GEN_BUS"][:] = numbers[topology.gen_bus]
    case["GEN_STATUS"][:] = topology.gen_online & np.asarray(grid.gen_in_service, bool)
    if np.any(grid.participation):
        case["APF"][:] = grid.participation
    elif study.participation is not None and len(study.participation) == topology.n_gen:
        case["APF"][:] = study.participation
    case["F_BUS"][:] = numbers[topology.from_bus]
    case["T_BUS"][:] = numbers[topology.to_bus]
    _restore_reactive_ranges(case, study, read)
    write_curves(case, grid)
    return case


def _restore_reactive_ranges(case: CaseTables, study: Study, read: CaseTables | None) -> None:
    """Gives the reactive limits that were read back to the units whose MVAr a dispatch set.

    A dispatch holds such a unit at its MVAr by making both its limits equal to that.
    """
    if read is None:
        return
    count = len(read.tables["gen"])
    scheduled = np.isin(np.arange(len(case["QG"])), [c.gen for c in study.couplings if c.reactive])
    if study.costs is not None and len(study.costs.polynomial) == len(scheduled):
        _, reactive_costs = study.costs._curves
        scheduled |= np.column_stack(reactive_costs).any(axis=1)
    closed = (case["QMIN"] == case["QMAX"]) & (case["QMIN"] == case["QG"])
    rows = np.flatnonzero((scheduled & closed)[:count])
    case["QMIN"][rows] = read["QMIN"][rows]
    case["QMAX"][rows] = read["QMAX"][rows]


def _write_costs(case: CaseTables, study: Study) -> None:
    """Adds `gencost`: the table that was read, unless the study's costs have changed since."""
    costs = study.costs
    read = _tables_read(study)
    count = len(case["PG"])
    if costs is not None:
        given = len(costs.polynomial)
        if given < count and study.further_costs is not None:
            costs = joined(costs, study.further_costs)
        costs = padded(costs, max(count, len(costs.polynomial)))
        costs = taken(costs, slice(count))
    if read is not None and "gencost" in read.tables and len(read["PG"]) == count:
        online = study.grid.topology.gen_online[:count]
        costs_read, _ = read_costs(read, online, Problems(case.origin))
        if _same_costs(costs, costs_read):
            case.tables["gencost"] = read.tables["gencost"]
            return
    if costs is not None:
        case.tables["gencost"] = gencost_table(costs, case.origin)


def _same_costs(ours: Costs | None, theirs: Costs | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    # Joining pads both to the same number of terms, so that their halves can be compared.
    equally_wide = vars(joined(ours, theirs)).values()
    count = len(ours.polynomial)
    return all(np.array_equal(terms[:count], terms[count:]) for terms in equally_wide)


def _warn_of_couplings(case: CaseTables, study: Study) -> None:
    """Warns where a dispatch of the written file would move units otherwise than the study's."""
    written = {each.gen for each in fixed_power_factors(case)}
    if lost := [c.gen + 1 for c in study.couplings if not (c.reactive and c.gen in written)]:
        announce(
            case.origin,
            f"generator {some(lost)} follows another, as the end of a DC line does, and is written "
            "as a plain generator. The flow is the same, but a dispatch of the file is not.",
        )
    if gained := written - {each.gen for each in study.couplings if each.reactive}:
        announce(
            case.origin,
            f"a dispatch of the file holds generator {some(np.array(sorted(gained)) + 1)} at a "
            "fixed power factor, since its limits are those of a dispatchable load.",
        )
    if study.flexible and study.tables is not None and len(case["PG"]) == len(study.tables["PG"]):
        announce(
            case.origin,
            f"{some([each.name for each in study.flexible])} is written at its set-point, so a "
            "dispatch of the file cannot move it.",
        )


def _apply_flow(case: CaseTables, flow: Flow) -> None:
    """Puts a solution's voltages and outputs into the tables."""
    if np.shape(flow.vm) != case["VM"].shape or np.shape(flow.gen_p) != case["PG"].shape:
        raise InputError("The flow to write must be a single solution of this grid, not a batch.")
    if not flow.converged:
        raise InputError(f"{case.origin} was not written: the power flow did not converge.")
    vm = np.asarray(flow.vm)
    case["BUS_TYPE"][np.isnan(vm)] = BusType.ISOLATED  # cut off, and dropped from the solve
    live = case["BUS_TYPE"] != BusType.ISOLATED
    online = (case["GEN_STATUS"] > 0) & live[case.bus_rows("GEN_BUS")]
    solved = {"VM": vm, "VA": flow.va, "PG": flow.gen_p, "QG": flow.gen_q}
    # A generator at a reactive limit is off its voltage set-point. Its solved voltage is written,
    # so that a power flow with no reactive limits gives the same answer.
    solved["VG"] = vm[case.bus_rows("GEN_BUS")]
    for column, values in solved.items():
        rows = live if TABLE[column] == "bus" else online
        case[column][rows] = np.asarray(values)[rows]


def _fold_static(case: CaseTables, grid: Grid) -> None:
    """Writes the static injections as negative load."""
    clear_set_points(case)
    if np.any(grid.static_p) or np.any(grid.static_q):
        case["PD"][:] -= np.asarray(grid.static_p)
        case["QD"][:] -= np.asarray(grid.static_q)
        announce(
            case.origin,
            "MATPOWER has no static generators, so they are written as negative load. The flow is "
            "the same, but scaling the written case's load scales them too.",
        )


def _write_dc_lines(case: CaseTables, study: Study, flow: Flow | None) -> None:
    grid = study.grid
    if _tables_read(study) and _dc_lines_as_terminals(study):
        case.others["dcline"], case.tables["gen"] = terminals_as_dc_lines(case)
    elif grid.topology.n_dc_line:
        vm = None if flow is None else np.asarray(flow.vm)
        case.others["dcline"] = dc_line_table(grid, case["BUS_I"], vm)
    else:
        case.others.update(without_dc_lines(case).others)


def _fold_branch_shunts(case: CaseTables, grid: Grid) -> None:
    """Writes the branches' conductances and their shunts at one end as bus shunts."""
    topology = grid.topology
    live = case["BUS_TYPE"] != BusType.ISOLATED
    closed = (case["BR_STATUS"] != 0) & live[topology.from_bus] & live[topology.to_bus]

    def at_one_pu(admittance: AnyArray) -> np.ndarray:
        """In MW or MVAr, and 0 for a branch that is open."""
        return np.where(closed, np.asarray(admittance, float), 0.0) * case.base_mva

    half = at_one_pu(case.branch_g / 2)
    g_from = at_one_pu(grid.g_from)
    b_from = at_one_pu(grid.b_from)
    np.add.at(case["GS"], topology.from_bus, half / np.asarray(grid.tap, float) ** 2 + g_from)
    np.add.at(case["GS"], topology.to_bus, half)
    np.add.at(case["BS"], topology.from_bus, b_from)
    lacking = []
    if case.branch_g.any():
        lacking.append("branch conductance")
    if g_from.any() or b_from.any():
        lacking.append("shunt at one end of a branch")
    for each in lacking:
        announce(
            case.origin,
            f"MATPOWER has no {each}, so it is written as bus shunts. Voltages are the same, but "
            "these shunts stay when a branch is switched or a tap moves.",
        )


def _warn_of_names_and_terminals(case: CaseTables, topology: Topology) -> None:
    if topology.branch_labels:
        announce(
            case.origin,
            "MATPOWER has no circuit ids, unit ids or three-winding transformers, so the written "
            "case's elements go by their rows, and each winding is a branch.",
        )
    if not (topology.dc_holds_from.all() and topology.dc_holds_to.all()):
        announce(
            case.origin,
            "MATPOWER's DC terminals all hold their voltages, so their MVAr follow the network in "
            "the written case.",
        )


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
