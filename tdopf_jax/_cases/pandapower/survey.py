"""What a pandapower net holds that is not modelled: refused, announced or listed."""

from numbers import Real

import numpy as np

from tdopf_jax._cases.columns import POSITION
from tdopf_jax._cases.pandapower.elements import column, in_service
from tdopf_jax._cases.pandapower.internals import Net, PerUnit, standard_columns
from tdopf_jax._cases.pandapower.loads import dependent_parts
from tdopf_jax._cases.pandapower.schema import COLUMNS, REFUSED_TABLES, TABLES
from tdopf_jax._cases.problems import Problems, announce, quoted, some
from tdopf_jax._topology import BusType

_AT_A_BUS = (
    "load", "motor", "asymmetric_load", "sgen", "asymmetric_sgen", "storage", "gen",
    "ward", "xward",
)  # fmt: skip
_IGNORED_OPTIONS = {
    "distributed_slack": " For its weights, use --slack distributed or Study.participation.",
    "enforce_p_lims": "",
    "tdpf_delay_s": "",
}


def survey(net: Net, origin: str) -> list[str]:
    """Refuse or announce what changes a power flow, and list what changes only a dispatch."""
    problems = Problems(origin)
    for name in ("f_hz", "sn_mva"):
        if not isinstance(net[name], Real) or not 0 <= net[name] < np.inf:
            problems.add(f"{name} must be a finite number, not {quoted(net[name])}.")
    for element in REFUSED_TABLES:
        if (active := in_service(net, element)).any():
            indices = some(net[element].index[active])
            problems.add(f"{element} {indices} is not modelled. Take it out of service.")
    problems.raise_if_any()

    _announce_ignored(net, origin)
    unmodelled = []
    current, admittance = dependent_parts(net)
    if np.any(((current != 0) | (admittance != 0)) & (column(net.load, "controllable", 0) > 0)):
        unmodelled.append("controllable loads that vary with their voltage")
    for element in ("gen", "sgen"):
        table = net[element]
        curved = (column(table, "reactive_capability_curve", 0) > 0) & in_service(net, element)
        if element == "sgen":  # otherwise its reactive power is as given
            curved &= column(table, "controllable", 0) > 0
        if curved.any():
            unmodelled.append("PQ capability curves")
            announce(
                origin,
                f"the capability curve of {element} {some(table.index[curved])} is ignored; its "
                "reactive limits are min_q_mvar and max_q_mvar.",
            )
    return list(dict.fromkeys(unmodelled))


def _announce_ignored(net: Net, origin: str) -> None:
    for option, remedy in _IGNORED_OPTIONS.items():
        if net.user_pf_options.get(option):
            announce(origin, f"the option {option} in user_pf_options is ignored.{remedy}")
    for name, table in net.items():
        known = name in TABLES or name.startswith(("_", "res_"))
        if not known and "in_service" in getattr(table, "columns", ()) and table.in_service.any():
            announce(origin, f"the table {quoted(name)} is not read, and its equipment is missing.")
    for name, standard in standard_columns().items():
        if name in COLUMNS and (newer := sorted(standard - COLUMNS[name].known)):
            given = [each for each in newer if each in net[name] and net[name][each].notna().any()]
            if given:
                announce(origin, f"the column {some(given)} of {name} is new, and may be ignored.")
    floored = (column(net.dcline, "min_p_mw", 0) != 0) & in_service(net, "dcline")
    if floored.any():
        lines = some(net.dcline.index[floored])
        announce(origin, f"the min_p_mw of dcline {lines} is ignored, as it is by runopp.")
    for element in ("trafo", "trafo3w"):
        if column(net[element], "tdpf", 0).any():
            announce(
                origin, f"the tdpf column of {element} is ignored: as in runpp, it marks lines."
            )
    weighted = (column(net.xward, "slack_weight", 0) > 0) & in_service(net, "xward")
    if weighted.any():
        announce(
            origin,
            f"the slack_weight of xward {some(net.xward.index[weighted])} acts at its internal "
            "bus, where runpp applies it at the bus that it is connected to.",
        )


def survey_network(net: Net, built: PerUnit, origin: str) -> None:
    """Refuse or announce what shows only once pandapower has built the per-unit network."""
    uneven = (built.asymmetry > 1e-12) & (built.branch[:, POSITION["BR_STATUS"]] != 0)
    problems = Problems(origin)
    for element, span in built.branch_rows.items():
        if (rows := np.flatnonzero(uneven[span])).size:
            indices = some(net[element].index[rows % len(net[element])])
            problems.add(f"{element} {indices} differs by direction, which is not modelled.")
    problems.raise_if_any()

    types = built.bus[built.bus_row[net.bus.index], POSITION["BUS_TYPE"]]
    used = np.concatenate([net[name].bus[in_service(net, name)] for name in _AT_A_BUS])
    lost = (types == BusType.ISOLATED) & in_service(net, "bus") & net.bus.index.isin(used)
    if lost.any():
        announce(
            origin,
            f"no external grid or slack supplies bus {some(net.bus.index[lost])}, so its load and "
            "generation are left out, as in runpp.",
        )

    online = in_service(net, "gen")
    slack = column(net.gen, "slack", 0) > 0
    rows = built.bus_row[net.gen.bus.to_numpy(int)]
    external = built.bus_row[net.ext_grid.bus.to_numpy(int)[in_service(net, "ext_grid")]]
    for row in np.setdiff1d(rows[online & slack], external):
        first = np.flatnonzero(online & (rows == row))[0]
        if not slack[first]:
            announce(
                origin,
                f"gen {net.gen.index[first]} is listed before the slack gen at its bus, so it is "
                "the one that takes the balance of a power flow.",
            )
