"""A pandapower net's generators, costs and thermal data."""

from typing import Any

import numpy as np

from tdopf_jax._cases.columns import PIECEWISE_LINEAR, POLYNOMIAL
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._physics.thermal import Ieee738, RatedRise, ThermalModel

# Our name: pandapower's column, and what its TDPF assumes where that is empty.
_WEATHER = {
    "wind_speed": ("wind_speed_m_per_s", 0.6),
    "wind_angle": ("wind_angle_degree", 45.0),
    "irradiance": ("solar_radiation_w_per_sq_m", 900.0),
    "absorptivity": ("solar_absorptivity", 0.5),
    "emissivity": ("emissivity", 0.5),
    "bundle": ("parallel", 1.0),
}
_REFERENCE, _AIR, _ALPHA = 20.0, 35.0, 4.03e-3
_LEAST_ALPHA = 1e-15  # t_f stays finite where resistance does not depend on temperature


def column(table: Any, name: str, default: Any) -> np.ndarray:
    """As floats, with the default where the column or a value is missing."""
    values = np.full(len(table), np.nan)
    if name in table:
        values = table[name].to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def generator_columns(net: Any) -> dict[str, np.ndarray]:
    """The rows of ext_grid, gen and xward, with `GEN_BUS` as an index of pandapower's lookup."""
    parts = []
    for element in ("ext_grid", "gen", "xward"):
        table = net[element]
        output = column(table, "p_mw", 0.0) * column(table, "scaling", 1.0)
        dispatched = column(table, "controllable", element == "gen") > 0
        fixed_output = ~dispatched & (element != "ext_grid") & (column(table, "slack", 0) == 0)
        buses = table["bus"].to_numpy()
        if element == "xward" and len(table):
            buses = net._pd2ppc_lookups["aux"]["xward"]
        parts.append(
            {
                "GEN_BUS": buses,
                "PG": output,
                "VG": column(table, "vm_pu", np.nan),
                "MBASE": column(table, "sn_mva", net.sn_mva),
                "GEN_STATUS": column(table, "in_service", 1),
                "PMIN": np.where(fixed_output, output, column(table, "min_p_mw", -np.inf)),
                "PMAX": np.where(fixed_output, output, column(table, "max_p_mw", np.inf)),
                "QMIN": column(table, "min_q_mvar", -np.inf),
                "QMAX": column(table, "max_q_mvar", np.inf),
                "v_min": column(table, "min_vm_pu", -np.inf),
                "v_max": column(table, "max_vm_pu", np.inf),
                "fixed_voltage": ~dispatched,
            }
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def cost_table(net: Any) -> tuple[np.ndarray, list[str]]:
    """MATPOWER's gencost, empty if the net has no costs, and what it leaves out."""
    units = [(name, index) for name in ("ext_grid", "gen", "xward") for index in net[name].index]
    rows: dict[tuple[str, int], list[float]] = {}
    reactive = False
    for cost in net.poly_cost.itertuples():
        terms = [cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur]
        rows[cost.et, cost.element] = [POLYNOMIAL, 0, 0, len(terms), *terms]
        reactive |= bool(cost.cq2_eur_per_mvar2 or cost.cq1_eur_per_mvar or cost.cq0_eur)
    for cost in net.pwl_cost.itertuples():
        if cost.power_type != "p":
            reactive = True
            continue
        start, end, slope = np.array(cost.points, float).T
        outputs = np.r_[start[0], end]
        totals = np.cumsum(np.r_[start[0] * slope[0], (end - start) * slope])
        points = np.column_stack([outputs, totals]).ravel().tolist()
        rows[cost.et, cost.element] = [PIECEWISE_LINEAR, 0, 0, len(outputs), *points]
    table = np.zeros((len(units), max(map(len, rows.values()), default=0)))
    for target, unit in zip(table if rows else (), units, strict=False):
        row = rows.get(unit, [POLYNOMIAL, 0, 0, 1, 0])
        target[: len(row)] = row
    return table, ["reactive power costs"] * reactive


def thermal_model(net: Any, n_branch: int, origin: str) -> ThermalModel | None:
    """Lines marked `tdpf` heat. Every other branch stays at its reference temperature."""
    marked = column(net.line, "tdpf", 0) > 0
    if not marked.any():
        return None

    def by_branch(name: str, default: float, elsewhere: float) -> np.ndarray:
        values = np.full(n_branch, elsewhere)
        values[: len(marked)][marked] = column(net.line, name, default)[marked]
        return values

    reference = by_branch("reference_temperature_degree_celsius", _REFERENCE, _REFERENCE)
    air = by_branch("air_temperature_degree_celsius", _AIR, _REFERENCE)
    resistance = by_branch("r_theta_kelvin_per_mw", np.nan, np.nan)
    diameter = by_branch("conductor_outer_diameter_m", np.nan, np.nan)
    diameter[~np.isnan(resistance)] = np.nan
    if (unknown := marked & (np.isnan(resistance) & ~(diameter > 0))[: len(marked)]).any():
        announce(
            origin,
            f"line {some(net.line.index[unknown])} is marked tdpf but has neither "
            "r_theta_kelvin_per_mw nor conductor_outer_diameter_m, so it stays at air temperature.",
        )
    t_f = 1 / np.maximum(by_branch("alpha", _ALPHA, _ALPHA), _LEAST_ALPHA) - reference
    metal = {"reference": reference, "t_f": t_f, "thermal_resistance": resistance}
    if not (diameter > 0).any():
        return RatedRise(0.0, air, **metal)
    weather = {name: by_branch(key, usual, usual) for name, (key, usual) in _WEATHER.items()}
    length = 1e3 * by_branch("length_km", np.nan, np.nan)
    return Ieee738(air=air, diameter=diameter, length=length, rise=0.0, **weather, **metal)
