"""What a pandapower net says about dispatch: controllable elements, DC lines and costs."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.columns import PIECEWISE_LINEAR, POLYNOMIAL, POSITION
from tdopf_jax._cases.gencost import stacked_rows, table_costs, unusable_costs
from tdopf_jax._cases.pandapower.elements import column, in_service
from tdopf_jax._cases.pandapower.internals import Net
from tdopf_jax._cases.problems import Problems, announce, some
from tdopf_jax._errors import InputError
from tdopf_jax._opf.costs import Costs, of_injections
from tdopf_jax._opf.further_units import Coupling, Flexible
from tdopf_jax._opf.storage import Storage

_INJECTION_SIGN = {"sgen": 1, "load": -1, "storage": -1}
_TAKING = ("load", "storage", "dcline")
"""The tables whose costs are in the active power that an element draws, and not injects."""
_NO_COST: list[float] = [POLYNOMIAL, 0, 0, 1, 0]
_FIRST_TERM = POSITION["COST"]

Element = tuple[str, int]
"""A table's name, and an index in it."""


def controllable_elements(net: Net) -> dict[Element, Flexible]:
    """The sgens, loads and stores that a dispatch may move, as injections.

    The `bus` of each is an index of `net.bus`, and not yet a row.
    """
    found = {}
    for element, sign in _INJECTION_SIGN.items():
        table = net[element]
        scale = sign * column(table, "scaling", 1.0)
        values = {}
        for power, name in (("p", "p_mw"), ("q", "q_mvar")):
            low = column(table, f"min_{name}", -np.inf)
            high = column(table, f"max_{name}", np.inf)
            if sign < 0:  # the most that it draws is the least that it injects
                low, high = high, low
            values[power] = scale * column(table, name, np.nan)
            values[f"{power}_min"] = sign * low + 0.0  # adding 0.0 turns -0.0 into 0.0
            values[f"{power}_max"] = sign * high + 0.0
        chosen = (column(table, "controllable", 0) > 0) & in_service(net, element)
        for row in np.flatnonzero(chosen):
            index = int(table.index[row])
            numbers = {name: float(by_row[row]) for name, by_row in values.items()}
            found[element, index] = Flexible(
                int(table.bus.iloc[row]), name=f"{element} {index}", **numbers
            )
    return found


def stores_among(net: Net, flexible: dict[Element, Flexible], origin: str) -> tuple[Storage, ...]:
    """The controllable stores that have an energy rating. pandapower gives them no losses."""
    stores = []
    problems = Problems(origin)
    for place, ((table, index), unit) in enumerate(flexible.items()):
        if table != "storage":
            continue
        row = net.storage.index.get_loc(index)
        most = column(net.storage, "max_e_mwh", np.inf)[row]
        if not np.isfinite(most):
            continue
        least = column(net.storage, "min_e_mwh", 0.0)[row]
        charged = column(net.storage, "soc_percent", 0.0)[row] / 100 * most
        if charged < least:
            announce(
                origin,
                f"{unit.name} holds {charged:g} MWh, which is below its min_e_mwh, so it starts "
                f"at {least:g} MWh.",
            )
        try:
            store = Storage(
                unit.bus,
                energy=most,
                power=np.inf,  # the unit's own limits hold
                initial=max(charged, least),
                min_energy=least,
                name=unit.name,
                flexible=place,
            )
            stores.append(store)
        except InputError as error:
            problems.add(f"{unit.name}: {error}")
    problems.raise_if_any()
    return tuple(stores)


def generator_elements(net: Net) -> list[Element]:
    """The element that each generator row stands for.

    pandapower must already have added each DC line's to end and from end to `net.gen`.
    """
    own = net.gen.index[: len(net.gen) - 2 * len(net.dcline)]
    return [
        *(("ext_grid", index) for index in net.ext_grid.index),
        *(("gen", index) for index in own),
        *((end, index) for index in net.dcline.index for end in ("the far end of", "dcline")),
        *(("xward", index) for index in net.xward.index),
    ]


def dc_couplings(net: Net) -> tuple[Coupling, ...]:
    """For each DC line, how the power at its receiving end follows that at its sending end.

    As in `runpp`, a line runs forward if its `p_mw` is positive, and otherwise backward.
    """
    first = len(net.ext_grid) + len(net.gen) - 2 * len(net.dcline)
    columns = (column(net.dcline, k, 0.0).tolist() for k in ("p_mw", "loss_percent", "loss_mw"))
    couplings = []
    for line, (power, percent, fixed) in enumerate(zip(*columns, strict=True)):
        to_end = first + 2 * line
        from_end = to_end + 1
        receiver, sender = (to_end, from_end) if power > 0 else (from_end, to_end)
        couplings.append(
            Coupling(gen=receiver, follows=sender, factor=percent / 100 - 1, offset=-fixed)
        )
    return tuple(couplings)


def read_net_costs(
    net: Net, elements: list[Element], online: np.ndarray, origin: str
) -> tuple[Costs | None, list[str]]:
    """The costs of what these elements inject, and phrases for what is not modelled."""
    given, gaps, repeated = _cost_rows(net)
    if not given:
        return None, []
    dispatched = set(elements)
    if idle := [each for _, each in given if each not in dispatched]:
        announce(
            origin,
            f"the cost of {some(f'{table} {index}' for table, index in dict.fromkeys(idle))} is "
            "ignored: the net has no such element, or a dispatch does not move it.",
        )
    powers = ("p", "q") if any(power == "q" for power, _ in given) else ("p",)
    rows = [given.get((power, each), _NO_COST) for power in powers for each in elements]
    names = [f"{table} {index}" for table, index in elements]
    problems = Problems(origin)
    for name, each, is_online in zip(names, elements, online, strict=True):
        if is_online and each in repeated:
            problems.add(f"{name} has more than one cost. Delete all but one.")
    row_names = names * len(powers)
    costs, unmodelled = table_costs(
        stacked_rows(rows), "the cost table", online, lambda row: row_names[row], problems
    )
    if costs is None:
        return None, unusable_costs(problems)
    if any(each in gaps for each, used in zip(elements, online, strict=True) if used):
        unmodelled.append("piecewise-linear costs with gaps")
    takes_p = np.array([table in _TAKING for table, _ in elements])
    takes_q = np.array([_INJECTION_SIGN.get(table, 1) < 0 for table, _ in elements])
    differs = np.zeros(len(elements), bool)
    for curve, takes in zip(costs._curves, (takes_p, takes_q), strict=True):
        has_even_terms = curve.polynomial[:, ::2].any(axis=1)
        has_kinks = np.ptp(curve.slopes, axis=1) > 0
        differs |= takes & (has_even_terms | has_kinks)
    if (differs := differs & online).any():
        announce(
            origin,
            f"the cost of {some(np.array(names)[differs])} is taken as written, in the power that "
            "it draws. runopp reverses the constant and quadratic terms of such a cost and "
            "misplaces its breakpoints, so its answer may differ.",
        )
    p_sign = np.where(takes_p, -1.0, 1.0)
    q_sign = np.where(takes_q, -1.0, 1.0)
    return of_injections(costs, p_sign, q_sign), unmodelled


class _CostRows(NamedTuple):
    rows: dict[tuple[str, Element], list[float]]
    """A row of MATPOWER's gencost for each kind of power, "p" or "q", and element."""
    with_gaps: set[Element]
    """The elements whose piecewise-linear segments do not meet."""
    repeated: set[Element]
    """The elements that have more than one cost for the same kind of power."""


def _cost_rows(net: Net) -> _CostRows:
    rows: dict[tuple[str, Element], list[float]] = {}
    gaps: set[Element] = set()
    repeated: set[Element] = set()

    def add(power: str, element: Element, row: list[float]) -> None:
        """Enter a cost. One of all zeros is a placeholder, and does not count as a repeat."""
        old = rows.get((power, element), _NO_COST)
        if any(old[_FIRST_TERM:]) and any(row[_FIRST_TERM:]):
            repeated.add(element)
        rows[power, element] = old if any(old[_FIRST_TERM:]) else row

    for cost in net.poly_cost.itertuples():
        active = [cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur]
        reactive = [cost.cq2_eur_per_mvar2, cost.cq1_eur_per_mvar, cost.cq0_eur]
        add("p", (cost.et, cost.element), [POLYNOMIAL, 0, 0, 3, *active])
        if any(reactive):
            add("q", (cost.et, cost.element), [POLYNOMIAL, 0, 0, 3, *reactive])
    for cost in net.pwl_cost.itertuples():
        start, end, slope = np.array(cost.points, float).T
        if not np.allclose(start[1:], end[:-1]):
            gaps.add((cost.et, cost.element))
        outputs = np.r_[start[0], end]
        totals = np.cumsum(np.r_[start[0] * slope[0], (end - start) * slope])
        points = np.column_stack([outputs, totals]).ravel().tolist()
        row = [PIECEWISE_LINEAR, 0, 0, len(outputs), *points]
        add("p" if cost.power_type == "p" else "q", (cost.et, cost.element), row)
    return _CostRows(rows, with_gaps=gaps, repeated=repeated)
