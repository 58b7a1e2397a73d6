"""A pandapower net's voltage-dependent loads.

Each load has its own shares. `runpp` instead gives all the power at a bus its loads' mean shares.
"""

import numpy as np

from tdopf_jax._cases.load_parts import load_leaves, sum_by_bus
from tdopf_jax._cases.pandapower.elements import column, in_service
from tdopf_jax._cases.pandapower.internals import Net
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._topology import BusType

_CASE_COLUMNS = {"load_p": "PD", "load_q": "QD", "shunt_g": "GS", "shunt_b": "BS"}


def dependent_parts(net: Net) -> tuple[np.ndarray, np.ndarray]:
    """By load, the complex MVA at 1 p.u. of its constant current and its constant admittance."""
    table = net.load
    counts = in_service(net, "load") & bool(net.user_pf_options.get("voltage_depend_loads", True))
    scaling = column(table, "scaling", 1.0) * counts

    def part(letter: str) -> np.ndarray:
        p = column(table, "p_mw", 0.0) * column(table, f"const_{letter}_p_percent", 0.0)
        q = column(table, "q_mvar", 0.0) * column(table, f"const_{letter}_q_percent", 0.0)
        return scaling * (p + 1j * q) / 100

    return part("i"), part("z")


def split_loads(net: Net, case: CaseTables, static: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The loads' shares and the `static` injections, as leaves. The `case` may change."""
    count = len(case["BUS_I"])
    rows = net.bus.index.get_indexer(net.load.bus)
    is_live = (case["BUS_TYPE"][rows] != BusType.ISOLATED) & in_service(net, "bus")[rows]
    current, admittance = (sum_by_bus(rows, each * is_live, count) for each in dependent_parts(net))
    if not (current.any() or admittance.any()):
        return {}
    power = case["PD"] + 1j * case["QD"] - current - admittance
    found = load_leaves(power=power, current=current, admittance=admittance, fixed=np.zeros(count))
    case["PD"][:] = case["QD"][:] = 0.0
    for leaf, name in _CASE_COLUMNS.items():
        case[name][:] += found.pop(leaf)
    return found | {leaf: found[leaf] + static[leaf] for leaf in ("static_p", "static_q")}
