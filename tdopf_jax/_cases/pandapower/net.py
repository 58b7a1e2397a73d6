"""A pandapower net as a Study.

pandapower computes the per-unit elements, and their rows are then put in this package's order.
"""

import copy
import dataclasses
import sys
from typing import Any

import numpy as np

from tdopf_jax._cases.columns import INPUT_WIDTH, NAMES, POSITION
from tdopf_jax._cases.pandapower.controllers import TapControllers
from tdopf_jax._cases.pandapower.couplers import first_of_group, keep_own_buses, with_couplers_open
from tdopf_jax._cases.pandapower.dispatch import (
    Element,
    controllable_elements,
    dc_couplings,
    generator_elements,
    read_net_costs,
    stores_among,
)
from tdopf_jax._cases.pandapower.elements import (
    RATED,
    branch_leaves,
    column,
    generator_columns,
    take_static,
)
from tdopf_jax._cases.pandapower.heat import thermal_models
from tdopf_jax._cases.pandapower.internals import Net, PerUnit, per_unit
from tdopf_jax._cases.pandapower.limits import branch_limits, outage_voltages, temperature_limits
from tdopf_jax._cases.pandapower.loads import split_loads
from tdopf_jax._cases.pandapower.places import geography_of
from tdopf_jax._cases.pandapower.survey import survey, survey_network
from tdopf_jax._cases.problems import Problems
from tdopf_jax._cases.study import Study, bare_study
from tdopf_jax._cases.tables import CaseTables, case_tables
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._grid import LEAVES
from tdopf_jax._opf.costs import taken
from tdopf_jax._opf.further_units import Flexible
from tdopf_jax._topology import BusType

# The voltage limits in p.u. of a bus that gives none.
_USUAL_VMIN = 0.9
_USUAL_VMAX = 1.1
# Those of a bus that pandapower adds, such as a transformer's star point.
_FREE_VMIN = 0.0
_FREE_VMAX = 2.0
_TIE_REACTANCE = 0.01
"""The reactance of the branch that ties a fused bus to its group. It carries no current."""

Columns = dict[str, Any]


def is_net(source: object) -> bool:
    """Whether this is a pandapower net. It does not import pandapower to find out."""
    module = sys.modules.get("pandapower.auxiliary")
    return module is not None and isinstance(source, module.pandapowerNet)


def read_net(original: Net, origin: str, name: str, dc_lines: bool) -> Study:
    try:
        net = copy.deepcopy(original)
        if not dc_lines:
            net.dcline["in_service"] = False
        unmodelled = survey(net, origin)
        controllable = controllable_elements(net)
        static = take_static(net, Problems(origin))
        for element in RATED:
            net[element]["max_loading_percent"] = column(net[element], "max_loading_percent", 100.0)
        unfused = with_couplers_open(net)
        taps = TapControllers(net, origin)
        built = per_unit(net)
        survey_network(net, built, origin)
        limits = branch_limits(net, built, origin)
        case = case_tables(_fields(net, built, limits), origin)
        if unfused is not None:
            keep_own_buses(net, built, unfused, case)
        n_bus = len(case["BUS_I"])
        n_branch = len(case.branch_g)
        leaves = branch_leaves(net, built, n_branch) | _static_leaves(net, static, n_bus)
        leaves |= outage_voltages(net, n_bus)
        ties = n_branch - len(built.branch)
        for leaf in ("rating_share", "rated_v_from", "rated_v_to", "limits_mva"):
            leaves[leaf] = np.r_[limits[leaf], np.full(ties, LEAVES[leaf]["default"])]
        leaves |= split_loads(net, case, leaves)
        heat, unheated = thermal_models(net, n_branch, origin)
        dispatch, left_out = _dispatch(net, built, case, controllable)
        dispatch["max_temperature"] = temperature_limits(net, n_branch, origin)
    except (InputError, ModelWarning):
        raise
    except Exception as error:  # a net is free-form tables, and pandapower raises many kinds
        raise InputError(f"{origin} cannot be converted: {error!r}") from error
    study = bare_study(name, dataclasses.replace(case, leaves=leaves, has_angles=False))
    unmodelled += [*left_out, *study.unmodelled]
    dispatch["grid"] = taps.added_to(study.grid, built)
    dispatch |= geography_of(original, dispatch["grid"])
    return dataclasses.replace(
        study, heat=heat, unheated=unheated, unmodelled=tuple(unmodelled), **dispatch
    )


def _dispatch(
    net: Net, built: PerUnit, case: CaseTables, controllable: dict[Element, Flexible]
) -> tuple[dict[str, Any], list[str]]:
    """The Study's fields for a dispatch, and a phrase for each feature that is not modelled."""
    live = case["BUS_TYPE"] != BusType.ISOLATED
    first = first_of_group(net, built)
    flexible = {}
    for element, unit in controllable.items():
        row = net.bus.index.get_loc(unit.bus)
        if live[row] and net.bus.in_service.iloc[row]:
            flexible[element] = dataclasses.replace(unit, bus=int(first[row]))
    generators = generator_elements(net)
    online = (case["GEN_STATUS"] > 0) & live[case.bus_rows("GEN_BUS")]
    online = np.r_[online, np.ones(len(flexible), bool)]
    costs, left_out = read_net_costs(net, [*generators, *flexible], online, case.origin)
    fields: dict[str, Any] = {
        "flexible": tuple(flexible.values()),
        "storage": stores_among(net, flexible, case.origin),
        "couplings": dc_couplings(net),
        "flow_limit": "current",
        "reactive_limits": "clamp" if net.user_pf_options.get("enforce_q_lims") else "none",
        "outage_rating": "B" if case["RATE_B"].any() else "A",
    }
    if costs is not None:
        fields["costs"] = taken(costs, slice(len(generators)))
        fields["further_costs"] = taken(costs, slice(len(generators), None)) if flexible else None
    return fields, left_out


def _static_leaves(net: Net, static: np.ndarray, n_bus: int) -> Columns:
    power = np.pad(static * (column(net.bus, "in_service", 1) > 0), (0, n_bus - len(static)))
    return {"static_p": power.real, "static_q": power.imag}


def _named(table: str, values: np.ndarray) -> Columns:
    """The input columns of one of MATPOWER's tables, by name."""
    return {name: values[:, POSITION[name]].real for name in NAMES[table][: INPUT_WIDTH[table]]}


def _stacked(table: str, columns: Columns, count: int) -> np.ndarray:
    """One of MATPOWER's tables from its columns by name. Those that are not given are zero."""
    names = NAMES[table][: INPUT_WIDTH[table]]
    return np.column_stack([np.broadcast_to(columns.get(name, 0.0), count) for name in names])


def _fields(net: Net, built: PerUnit, limits: Columns) -> dict[str, Any]:
    """The net as the fields of a MATPOWER case.

    Every bus of the net keeps its row, and the buses that pandapower adds come after them. A bus
    that is fused with an earlier one is tied to that one by a branch that carries nothing.
    """
    lookup = built.bus_row
    branch = _named("branch", built.branch)
    ends = {end: branch[end].astype(int) for end in ("F_BUS", "T_BUS")}

    # `source` is pandapower's row for each of the case's buses. Fused buses share such a row, and
    # the first of them is its `owner`.
    of_net_buses = lookup[net.bus.index.to_numpy()]
    source = np.r_[of_net_buses, np.setdiff1d(np.r_[ends["F_BUS"], ends["T_BUS"]], of_net_buses)]
    owner = np.zeros(len(built.bus), int)
    used, first = np.unique(source, return_index=True)
    owner[used] = first
    fused = np.flatnonzero(owner[source] != np.arange(len(source)))
    extra = len(source) - len(of_net_buses)
    numbers = np.r_[net.bus.index, net.bus.index.max() + 1 + np.arange(extra)]

    bus = _named("bus", built.bus[source]) | {"BUS_I": numbers}
    for name in ("PD", "QD", "GS", "BS"):
        bus[name][fused] = 0
    is_live = bus["BUS_TYPE"][fused] != BusType.ISOLATED
    bus["BUS_TYPE"][fused[is_live]] = BusType.PQ
    gen = generator_columns(net, built.xward_buses)
    gen_rows = owner[lookup[gen["GEN_BUS"].astype(int)]]
    gen["GEN_BUS"] = numbers[gen_rows]
    bus |= _voltages(net, gen, gen_rows, extra)

    branch |= {end: numbers[owner[rows]] for end, rows in ends.items()}
    branch |= {"RATE_A": limits["rating"], "RATE_B": limits["rating_b"], "RATE_C": 0.0}
    ties = {"F_BUS": numbers[owner[source[fused]]], "T_BUS": numbers[fused]}
    ties |= {"BR_X": _TIE_REACTANCE, "BR_STATUS": 1.0}
    labels = net.bus["name"]
    names = labels.astype(str).where(labels.notna(), "").tolist() + [""] * extra
    return {
        "baseMVA": built.base_mva,
        "bus": _stacked("bus", bus, len(source)),
        "gen": _stacked("gen", gen, len(gen_rows)),
        "branch": np.vstack(
            [_stacked("branch", branch, len(built.branch)), _stacked("branch", ties, len(fused))]
        ),
        "branch_g": np.r_[built.conductance, np.zeros(len(fused))],
        "bus_name": names if any(names) else None,
    }


def _voltages(net: Net, gen: Columns, gen_rows: np.ndarray, extra: int) -> Columns:
    """The buses' voltage limits, which a generator may narrow or fix, and their starting VM."""
    low = np.r_[column(net.bus, "min_vm_pu", _USUAL_VMIN), np.full(extra, _FREE_VMIN)]
    high = np.r_[column(net.bus, "max_vm_pu", _USUAL_VMAX), np.full(extra, _FREE_VMAX)]
    online = gen["GEN_STATUS"] > 0
    np.maximum.at(low, gen_rows[online], gen["v_min"][online])
    np.minimum.at(high, gen_rows[online], gen["v_max"][online])
    fixed = online & gen["fixed_voltage"]
    low[gen_rows[fixed]] = high[gen_rows[fixed]] = gen["VG"][fixed]
    start = np.full(len(low), gen["VG"][online].mean())
    start[gen_rows[online]] = gen["VG"][online]
    return {"VMIN": low, "VMAX": high, "VM": start}
