"""From a study, and perhaps its solution, to MATPOWER's tables."""

import dataclasses

import numpy as np

from tdopf_jax._cases.capability_curves import write_curves
from tdopf_jax._cases.columns import INPUT_WIDTH, LEAF_COLUMNS, TABLE
from tdopf_jax._cases.dc_lines import dc_line_table, terminals_as_dc_lines, without_dc_lines
from tdopf_jax._cases.gencost import gencost_table, read_costs
from tdopf_jax._cases.interfaces import write_interfaces
from tdopf_jax._cases.matpower.omissions import warn_of_omissions
from tdopf_jax._cases.problems import Problems, announce
from tdopf_jax._cases.storage import clear_set_points
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.tables import CaseTables, as_numbers
from tdopf_jax._errors import InputError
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


def study_tables(
    study: Study, flow: Flow | None, heat: ThermalModel | None, origin: str
) -> CaseTables:
    """The tables that `write_case` saves. What they cannot hold as it is gets a warning."""
    if flow is not None:
        _require_solution(flow, study.grid.topology, origin)
    grid = with_fused_buses(_as_plain(study.grid, flow, origin))
    study = dataclasses.replace(study, grid=grid)
    case = _case(study, origin)
    if flow is not None:
        _apply_flow(case, flow)
        if heat is not None:
            hot = np.asarray(resistance(grid, heat, flow.temperature))
            case["BR_R"][:] = np.where(np.isnan(hot), case["BR_R"], hot)
    elif np.any(grid.participation):
        announce(
            origin,
            "the participation factors are written as APF, which a power flow of the file uses "
            "only if it is asked for a distributed slack.",
        )
    _fold_branch_shunts(case, grid)
    _fold_static(case, grid)
    _write_dc_lines(case, study, flow)
    _write_costs(case, study)
    write_interfaces(case, grid)
    warn_of_omissions(case, study)
    return case


def _require_solution(flow: Flow, topology: Topology, origin: str) -> None:
    if np.shape(flow.vm) != (topology.n_bus,) or np.shape(flow.gen_p) != (topology.n_gen,):
        raise InputError("The flow to write must be a single solution of this grid, not a batch.")
    if not flow.converged:
        raise InputError(f"{origin} was not written: the power flow did not converge.")


def _as_plain(grid: Grid, flow: Flow | None, origin: str) -> Grid:
    """The grid with its automatic controls at rest and its loads constant, as in the `flow`."""
    topology = grid.topology
    vm = np.asarray(grid.vm if flow is None else np.where(np.isnan(flow.vm), grid.vm, flow.vm))
    if topology._is_regulated:
        announce(origin, "MATPOWER has no automatic controls, so each stays where it is.")
        grid = grid if flow is None else as_regulated(grid, flow)
        grid = with_acting(grid, (False,) * topology.n_regulator, vm)
    if topology.voltage_dependent_loads:
        announce(origin, "MATPOWER's loads are constant, so each is written at its voltage.")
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


def _apply_flow(case: CaseTables, flow: Flow) -> None:
    """Puts a solution's voltages and outputs into the tables."""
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
