"""pandapower nets. pandapower computes the per-unit elements; the rows are put in our order."""

import copy
import dataclasses
import inspect
import sys
import warnings
from typing import Any

import numpy as np

from tdopf_jax._cases.columns import INPUT_WIDTH, NAMES, POSITION
from tdopf_jax._cases.network import islands
from tdopf_jax._cases.pandapower.elements import (
    column,
    cost_table,
    generator_columns,
    thermal_model,
)
from tdopf_jax._cases.problems import Problems, announce, some
from tdopf_jax._cases.study import Study, bare_study
from tdopf_jax._cases.tables import CaseTables, case_tables
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._grid import BusType

_REFUSED = (
    "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc", "load_dc",
)  # fmt: skip
_CONTROLLABLE = {"load": "loads", "sgen": "static generators", "storage": "storage units"}
_MODEL_OPTIONS = (
    "calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio",
    "neglect_open_switch_branches", "consider_line_temperature",
)  # fmt: skip
_RUN_OPTIONS = {
    "algorithm": "nr", "calculate_voltage_angles": True, "init": "flat", "max_iteration": 10,
    "tolerance_mva": 1e-8, "trafo_model": "t", "trafo_loading": "current",
    "enforce_p_lims": False, "enforce_q_lims": False, "check_connectivity": True,
    "voltage_depend_loads": False,
}  # fmt: skip
_USUAL_VOLTAGES = (0.9, 1.1)
_FREE_VOLTAGES = (0.0, 2.0)
_TIE_REACTANCE = 0.01  # any value serves, as a tie carries nothing

Columns = dict[str, Any]


def is_net(source: object) -> bool:
    module = sys.modules.get("pandapower.auxiliary")
    return module is not None and isinstance(source, module.pandapowerNet)


def read_net(original: Any, origin: str, name: str) -> Study:
    try:
        net = copy.deepcopy(original)
        unmodelled = _survey(net, origin)
        ppc = _per_unit(net)
        gencost, left_out = cost_table(net)
        case = case_tables(_fields(net, ppc, origin) | {"gencost": gencost}, origin)
        heat = thermal_model(net, len(case.branch_g), origin)
    except (InputError, ModelWarning):
        raise
    except Exception as error:  # a net is free-form tables, and pandapower raises many kinds
        raise InputError(f"{origin} cannot be converted: {error!r}") from error
    case["VA"][:] = _starting_angles(case)
    study = bare_study(name, case)
    unmodelled += [*left_out, *study.unmodelled]
    return dataclasses.replace(study, heat=heat, unmodelled=tuple(unmodelled))


def _in_service(net: Any, element: str) -> np.ndarray:
    return column(net[element], "in_service", 1) > 0 if element in net else np.zeros(0, bool)


def _survey(net: Any, origin: str) -> list[str]:
    """Refuse or announce what changes a power flow, and list what changes only a dispatch."""
    problems = Problems(origin)
    for element in _REFUSED:
        if (active := _in_service(net, element)).any():
            indices = some(net[element].index[active])
            problems.add(f"{element} {indices} is not modelled. Take it out of service.")
    problems.raise_if_any()

    shares = [name for name in net.load if name.startswith(("const_z", "const_i"))]
    dependent = np.any([column(net.load, name, 0) for name in shares], axis=0)
    dependent = dependent & _in_service(net, "load")
    if dependent.any():
        loads = some(net.load.index[dependent])
        announce(origin, f"voltage-dependent load {loads} is taken as constant power.")
    if _in_service(net, "controller").any():
        announce(origin, "controllers are not run; taps and set-points stay as they are.")
    for option in ("distributed_slack", "enforce_q_lims", "enforce_p_lims", "tdpf_delay_s"):
        if net.user_pf_options.get(option):
            announce(origin, f"the option {option} in user_pf_options is ignored.")

    unmodelled = [
        f"controllable {plural}"
        for element, plural in _CONTROLLABLE.items()
        if ((column(net[element], "controllable", 0) > 0) & _in_service(net, element)).any()
    ]
    if column(net.gen, "reactive_capability_curve", 0).any():
        unmodelled.append("PQ capability curves")
    return unmodelled + ["DC lines"] * bool(_in_service(net, "dcline").any())


def _per_unit(net: Any) -> dict[str, Any]:
    """What `runpp` builds before it solves. The public `to_ppc` drops rows out of service."""
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    for element in ("line", "trafo", "trafo3w"):
        net[element]["max_loading_percent"] = column(net[element], "max_loading_percent", 100.0)
    accepted = inspect.signature(_init_runpp_options).parameters
    options = {key: value for key, value in _RUN_OPTIONS.items() if key in accepted}
    options |= {key: value for key, value in net.user_pf_options.items() if key in _MODEL_OPTIONS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # deprecations within pandapower
        _init_runpp_options(net, **options, numba=False, lightsim2grid=False)
        _add_auxiliary_elements(net)  # a DC line becomes a generator at each end
        return _pd2ppc(net)[0]


def _named(table: str, values: np.ndarray) -> Columns:
    return {name: values[:, POSITION[name]].real for name in NAMES[table][: INPUT_WIDTH[table]]}


def _stacked(table: str, columns: Columns, count: int) -> np.ndarray:
    names = NAMES[table][: INPUT_WIDTH[table]]
    return np.column_stack([np.broadcast_to(columns.get(name, 0.0), count) for name in names])


def _fields(net: Any, ppc: dict[str, Any], origin: str) -> dict[str, Any]:
    from pandapower.pypower.idx_brch import BR_G

    _refuse_asymmetry(net, ppc["branch"], origin)
    lookup = net._pd2ppc_lookups["bus"]
    branch = _named("branch", ppc["branch"])
    ends = {end: branch[end].astype(int) for end in ("F_BUS", "T_BUS")}

    # `source` is the ppc row behind each of our bus rows. Fused buses share one; the first owns it.
    own = lookup[net.bus.index.to_numpy()]
    source = np.r_[own, np.setdiff1d(np.r_[ends["F_BUS"], ends["T_BUS"]], own)]
    owner = np.zeros(len(ppc["bus"]), int)
    used, first = np.unique(source, return_index=True)
    owner[used] = first
    fused = np.flatnonzero(owner[source] != np.arange(len(source)))
    extra = len(source) - len(own)
    numbers = np.r_[net.bus.index, net.bus.index.max() + 1 + np.arange(extra)]

    bus = _named("bus", ppc["bus"][source]) | {"BUS_I": numbers}
    for name in ("PD", "QD", "GS", "BS"):
        bus[name][fused] = 0
    bus["BUS_TYPE"][fused[bus["BUS_TYPE"][fused] != BusType.ISOLATED]] = BusType.PQ
    gen = generator_columns(net)
    gen_rows = owner[lookup[gen["GEN_BUS"].astype(int)]]
    gen["GEN_BUS"] = numbers[gen_rows]
    bus |= _voltages(net, gen, gen_rows, extra)

    branch |= {end: numbers[owner[rows]] for end, rows in ends.items()}
    branch |= {"RATE_A": _ratings(net, branch["RATE_A"]), "RATE_B": 0.0, "RATE_C": 0.0}
    ties = {"F_BUS": numbers[owner[source[fused]]], "T_BUS": numbers[fused]}
    ties |= {"BR_X": _TIE_REACTANCE, "BR_STATUS": 1.0}
    labels = net.bus["name"]
    names = labels.astype(str).where(labels.notna(), "").tolist() + [""] * extra
    return {
        "baseMVA": ppc["baseMVA"],
        "bus": _stacked("bus", bus, len(source)),
        "gen": _stacked("gen", gen, len(gen_rows)),
        "branch": np.vstack(
            [_stacked("branch", branch, len(ppc["branch"])), _stacked("branch", ties, len(fused))]
        ),
        "branch_g": np.r_[ppc["branch"][:, BR_G].real, np.zeros(len(fused))],
        "bus_name": names if any(names) else None,
    }


def _refuse_asymmetry(net: Any, branch: np.ndarray, origin: str) -> None:
    from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G_ASYM, BR_R_ASYM, BR_X_ASYM

    differences = np.abs(branch[:, [BR_R_ASYM, BR_X_ASYM, BR_G_ASYM, BR_B_ASYM]]).max(axis=1)
    uneven = (differences > 1e-12) & (branch[:, POSITION["BR_STATUS"]] != 0)
    problems = Problems(origin)
    for element, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if (rows := np.flatnonzero(uneven[start:stop])).size:
            indices = some(net[element].index[rows % len(net[element])])
            problems.add(f"{element} {indices} differs by direction, which is not modelled.")
    problems.raise_if_any()


def _ratings(net: Any, given: np.ndarray) -> np.ndarray:
    ratings = np.zeros_like(given)
    for element, (start, stop) in net._pd2ppc_lookups["branch"].items():
        if element in ("line", "trafo", "trafo3w"):
            ratings[start:stop] = given[start:stop]
    return np.where(np.isfinite(ratings), ratings, 0.0)


def _voltages(net: Any, gen: Columns, gen_rows: np.ndarray, extra: int) -> Columns:
    """The limits, which a generator may narrow or fix, and the starting magnitudes."""
    low, high = (
        np.r_[column(net.bus, name, usual), np.full(extra, free)]
        for name, usual, free in zip(
            ("min_vm_pu", "max_vm_pu"), _USUAL_VOLTAGES, _FREE_VOLTAGES, strict=True
        )
    )
    online = gen["GEN_STATUS"] > 0
    np.maximum.at(low, gen_rows[online], gen["v_min"][online])
    np.minimum.at(high, gen_rows[online], gen["v_max"][online])
    fixed = online & gen["fixed_voltage"]
    low[gen_rows[fixed]] = high[gen_rows[fixed]] = gen["VG"][fixed]
    start = np.full(len(low), gen["VG"][online].mean())
    start[gen_rows[online]] = gen["VG"][online]
    return {"VMIN": low, "VMAX": high, "VM": start}


def _starting_angles(case: CaseTables) -> np.ndarray:
    """A DC power flow. From equal angles Newton's method cannot cross a shift of 150 degrees."""
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import spsolve

    live, count = case["BUS_TYPE"] != BusType.ISOLATED, len(case["BUS_I"])
    start, end = case.bus_rows("F_BUS"), case.bus_rows("T_BUS")
    closed = (case["BR_STATUS"] != 0) & live[start] & live[end]
    start, end, rows = start[closed], end[closed], np.arange(closed.sum())
    incidence = coo_array(
        (np.repeat([1.0, -1.0], len(rows)), (np.r_[rows, rows], np.r_[start, end])),
        shape=(len(rows), count),
    ).tocsr()
    # Magnitudes keep the system regular whatever the signs of x, and where x is 0.
    weights = 1 / np.hypot(case["BR_R"], case["BR_X"])[closed]
    matrix = (incidence.T @ diags_array(weights) @ incidence).tocsc()

    output = np.bincount(case.bus_rows("GEN_BUS"), case["PG"] * (case["GEN_STATUS"] > 0), count)
    reference = case["BUS_TYPE"] == BusType.REFERENCE
    island = islands(count, start, end)
    free = np.flatnonzero(np.isin(island, island[reference]) & ~reference)
    angles = np.where(reference, case["VA"], 0.0)
    injection = np.rad2deg((output - case["PD"] - case["GS"]) / case.base_mva)
    injection += incidence.T @ (weights * case["SHIFT"][closed]) - matrix @ angles
    if free.size:
        angles[free] = spsolve(matrix[free][:, free], injection[free])
    return angles
