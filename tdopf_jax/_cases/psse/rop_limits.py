"""The constraints in a .rop file, as limits of a dispatch.

Each is kept as a hard limit, unless it is only for reporting. Those that cannot be are refused.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse.case import RawCase
from tdopf_jax._cases.psse.elements import Elements
from tdopf_jax._cases.psse.records import Records
from tdopf_jax._cases.psse.rop_costs import RopCosts
from tdopf_jax._cases.psse.rop_file import RopFile
from tdopf_jax._cases.psse.statements import StatementError
from tdopf_jax._cases.psse.unit_files import unit_names, unit_rows
from tdopf_jax._grid import Grid
from tdopf_jax._security.interfaces import Member, with_interface

_UNLIMITED = 9999.0

# Values of FTYP, which says what a flow constraint limits.
_MW = 1
_MVA = 3

# Values of LTYP. The higher ones are soft limits.
_REPORTING = 0
_HARD = 1

_WITHIN_CURVE = 1
"""The STATUS of a capability curve that says no more. The higher ones also hold the field."""


class RopLimits:
    """Calling it gives a grid with these limits."""

    def __init__(self, rop: RopFile, case: RawCase, elements: Elements, costs: RopCosts) -> None:
        self._rop = rop
        self._case = case
        self._elements = elements
        self._steps: list[Callable[[Grid], Grid]] = []
        self._notes: list[str] = []
        """The warnings, which wait until there is a dispatch."""
        self.unmodelled: list[str] = []
        """Phrases for what a dispatch cannot keep."""
        self._p_min = case.machines.p_min.copy()
        self._p_max = case.machines.p_max.copy()
        is_held = ~np.isin(np.arange(len(self._p_max)), costs.rows)
        self._p_min[is_held] = self._p_max[is_held] = case.machines.p[is_held]
        self._p_min[costs.rows] = np.maximum(self._p_min[costs.rows], costs.p_min)
        self._p_max[costs.rows] = np.minimum(self._p_max[costs.rows], costs.p_max)
        self._voltages()
        self._capabilities()
        self._reserves()
        self._steps.append(partial(_narrowed, p_min=self._p_min, p_max=self._p_max))
        self._branch_flows()
        self._interfaces()
        self._others()

    def __call__(self, grid: Grid) -> Grid:
        for note in self._notes:
            announce(self._rop.origin, note)
        for step in self._steps:
            grid = step(grid)
        return grid

    def _enforced(self, records: Records) -> np.ndarray:
        kinds = records.codes("LTYP", range(4), _HARD)
        if (kinds > _HARD).any():
            self._notes.append(f"the soft limits in its {records.kind} data are kept as hard ones.")
        return kinds != _REPORTING

    def _refuse(self, records: Records, chosen: np.ndarray, what: str) -> None:
        if chosen.any():
            lines = some(np.array(records.lines)[chosen])
            self.unmodelled.append(f"{what} (line {lines} of {self._rop.origin})")

    def _voltages(self) -> None:
        records = self._rop["bus voltage constraint"]
        buses = self._case.buses
        rows = buses.named(records, "I")
        is_enforced = self._enforced(records)

        def by_bus(name: str, none: float) -> np.ndarray:
            values = records.numbers(name, none)
            is_limit = is_enforced & (np.abs(values) < _UNLIMITED) & (values != 0)
            found = np.full(len(buses), none)
            found[rows[is_limit]] = values[is_limit]
            return np.where(buses["is_star"], none, found[buses["own"]])

        if len(records):
            normal = by_bus("VNMIN", -np.inf), by_bus("VNMAX", np.inf)
            emergency = by_bus("VEMIN", -np.inf), by_bus("VEMAX", np.inf)
            self._steps.append(partial(_with_bands, normal=normal, emergency=emergency))

    def _capabilities(self) -> None:
        """Each curve is taken at 1 p.u., and kept by a straight line inside each of its sides."""
        records = self._rop["reactive capability"]
        rows = unit_rows(self._case, records)
        status = records.codes("STATUS", range(5), _WITHIN_CURVE)
        is_on = (status != 0) & self._case.running[rows]
        if not is_on.any():
            return
        xd = records.numbers("XD", None)
        current = records.numbers("ISMAX", None)
        lagging = records.numbers("PFLAG", None)
        leading = records.numbers("PFLEAD", None)
        absorption = records.numbers("QLIMIT", None)
        factors = np.array([lagging, leading])
        records.refuse(
            is_on & ((xd <= 0) | (current <= 0) | ((factors <= 0) | (factors > 1)).any(axis=0)),
            lambda _: "XD and ISMAX must be positive, and each power factor above 0 and at most 1",
        )
        mva = self._case.machines.mva[rows]
        most = np.where(is_on, current * mva, np.inf)
        self._p_min[rows] = np.maximum(self._p_min[rows], -most)
        self._p_max[rows] = np.minimum(self._p_max[rows], most)
        mw = np.array([self._p_min[rows], self._p_max[rows]])
        p = np.abs(mw) / mva
        stator = np.sqrt(np.maximum(current**2 - p**2, 0.0))
        # The field's circle is centred on -1 / XD, and passes through the rated lagging point.
        radius = np.hypot(current * lagging, current * np.sqrt(1 - lagging**2) + 1 / xd)
        field = np.sqrt(np.maximum(radius**2 - p**2, 0.0)) - 1 / xd
        # The least excitation is a line from the absorption at 0 MW to the rated leading point.
        rise = (absorption - current * np.sqrt(1 - leading**2)) / (current * leading)
        sides = {
            "min": np.maximum(-stator, rise * p - absorption),
            "max": np.minimum(stator, field),
        }
        leaves = {}
        width = np.where(mw[1] > mw[0], mw[1] - mw[0], np.inf)
        for side, q in sides.items():
            slope = mva * (q[1] - q[0]) / width
            leaves[f"curve_slope_{side}"] = slope[is_on]
            leaves[f"curve_q_{side}"] = (mva * q[0] - slope * mw[0])[is_on]
        self._steps.append(partial(_with_rows, rows=rows[is_on], **leaves))
        self._notes.append(
            f"the capability curve of {unit_names(self._case, rows[is_on])} is kept by straight "
            "lines inside it, at a voltage of 1 p.u."
        )
        if len(holds_field := rows[is_on & (status > _WITHIN_CURVE)]):
            self._notes.append(
                f"the field voltage of {unit_names(self._case, holds_field)} is left free to "
                "change within its curve."
            )

    def _reserves(self) -> None:
        """Each reserve is shared out beforehand, and lowers the most that its units may make."""
        units = self._rop["generator reserve"]
        ramp, capability = np.zeros((2, len(self._p_max)))
        rows = unit_rows(self._case, units)
        ramp[rows] = units.numbers("RAMP")
        capability[rows] = units.numbers("RTMWMAX")
        records = self._rop["period reserve"]
        needed = records.numbers("RESERVE") * (records.wholes("STATUS", 1) != 0)
        minutes = records.numbers("PERIOD")
        is_short = np.zeros(len(records), bool)
        for reserve in np.flatnonzero(needed > 0):
            rows = unit_rows(self._case, self._rop.members[records.kind][reserve])
            rows = rows[self._case.running[rows]]
            most = np.clip(capability[rows] - self._p_min[rows], 0, ramp[rows] * minutes[reserve])
            spare = np.clip(capability[rows] - self._p_max[rows], 0, most)
            lacking = needed[reserve] - spare.sum()
            is_short[reserve] = most.sum() < needed[reserve]
            if lacking <= 0 or is_short[reserve]:
                continue
            held = spare + lacking * (most - spare) / (most - spare).sum()
            limit = np.where(held > spare, capability[rows] - held, np.inf)
            self._p_max[rows] = np.minimum(self._p_max[rows], limit)
            self._notes.append(
                f"the reserve at line {records.lines[reserve]} is kept by lowering the most MW of "
                f"{unit_names(self._case, rows[held > spare])}, in fixed shares."
            )
        self._refuse(records, is_short, "a reserve that its units cannot give")

    def _members(self, records: Records) -> list[Member]:
        """Each record's branch, counted at the bus that it names first."""
        elements = self._elements
        ends = [self._case.buses.named(records, name, may_lack=name == "K") for name in "IJK"]
        found = []
        for line, (circuit, *buses) in enumerate(zip(records.ids("CKT"), *ends, strict=True)):
            try:
                rows = elements.branch([int(bus) for bus in buses if bus >= 0], circuit)
            except StatementError as error:
                reason = str(error)
                records.refuse(np.arange(len(records)) == line, lambda _, said=reason: said)  # type: ignore[misc]
            found += elements.members(rows, np.arange(len(elements.buses)) == buses[0])[:1]
        return found

    def _branch_flows(self) -> None:
        records = self._rop["branch flow constraint"]
        is_enforced = self._enforced(records)
        kinds = records.codes("FTYP", range(1, 5), _MW)
        normal = np.array([records.numbers("FMIN"), records.numbers("FMAX")])
        emergency = np.array([records.numbers("EFMIN"), records.numbers("EFMAX")])
        is_rating = (kinds == _MVA) & (normal[0] <= 0) & (emergency[0] <= 0)
        self._refuse(
            records,
            is_enforced & ~is_rating & (kinds != _MW),
            "a limit on a branch's MVAr or current, or a least MVA",
        )
        names = self._elements.topology.branch_names
        for line, member in enumerate(self._members(records)):
            name = f"{names[member.row]} at line {records.lines[line]}"
            if is_enforced[line] and is_rating[line]:
                most = normal[1, line], emergency[1, line]
                self._steps.append(partial(_with_ratings, row=member.row, most=most))
            elif is_enforced[line] and kinds[line] == _MW:
                # A pair of zeros is no limit.
                if normal[:, line].any():
                    self._add_interface(name, [member], normal[:, line], after_outage=False)
                if emergency[:, line].any():
                    name += ", in emergency"
                    self._add_interface(name, [member], emergency[:, line], after_outage=True)

    def _interfaces(self) -> None:
        records = self._rop["interface flow"]
        is_enforced = self._enforced(records)
        is_active = records.codes("FTYP", range(1, 3), _MW) == _MW
        self._refuse(records, is_enforced & ~is_active, "a limit on an interface's MVAr")
        bounds = np.array([records.numbers("FMIN"), records.numbers("FMAX")])
        labels = records.texts("LABEL")
        for line in np.flatnonzero(is_enforced & is_active & bounds.any(axis=0)):
            members = self._members(self._rop.members[records.kind][line])
            name = f"{labels[line]} at line {records.lines[line]}".strip()
            self._add_interface(name, members, bounds[:, line], after_outage=False)

    def _add_interface(
        self, name: str, members: list[Member], bounds: np.ndarray, after_outage: bool
    ) -> None:
        low, high = bounds.tolist()
        self._steps.append(
            partial(
                with_interface,
                name=name,
                members=members,
                low=low,
                high=high,
                monitored=after_outage,
            )
        )

    def _others(self) -> None:
        rop = self._rop
        for kind in ("linear constraint", "DC line constraint"):
            self._refuse(rop[kind], np.ones(len(rop[kind]), bool), f"a {kind}")
        for kind, first, usual in (
            ("adjustable bus shunt", "BINIT", 0.0),
            ("adjustable bus load", "LM", 1.0),
            ("adjustable reactance", "XMLT", 1.0),
        ):
            records = rop[kind]
            is_on = records.wholes("STATUS", 1) != 0
            changes_case = is_on & (records.numbers(first, usual) != usual)
            self._refuse(records, changes_case, f"an {kind} that begins away from the case's own")
            if is_on.any():
                self._notes.append(f"the dispatch does not move what its {kind} data would let it.")


def _narrowed(grid: Grid, p_min: np.ndarray, p_max: np.ndarray) -> Grid:
    return grid.replace(
        p_min=np.maximum(np.asarray(grid.p_min), p_min),
        p_max=np.minimum(np.asarray(grid.p_max), p_max),
    )


def _with_rows(grid: Grid, rows: np.ndarray, **leaves: np.ndarray) -> Grid:
    changed = {name: np.array(getattr(grid, name)) for name in leaves}
    for name, values in leaves.items():
        changed[name][rows] = values
    return grid.replace(**changed)


def _with_bands(
    grid: Grid, normal: tuple[np.ndarray, np.ndarray], emergency: tuple[np.ndarray, np.ndarray]
) -> Grid:
    """The case's own band after an outage stays, unless an `emergency` one is narrower."""
    leaves = {}
    for leaf, tighter, intact, after in zip(
        ("v_min", "v_max"), (np.maximum, np.minimum), normal, emergency, strict=True
    ):
        own = np.asarray(getattr(grid, leaf))
        own_after = np.asarray(getattr(grid, f"{leaf}_outage"))
        leaves[leaf] = tighter(own, intact)
        leaves[f"{leaf}_outage"] = tighter(np.where(own_after == 0, own, own_after), after)
    return grid.replace(**leaves)


def _with_ratings(grid: Grid, row: int, most: tuple[float, float]) -> Grid:
    """A branch with its normal and emergency ratings lowered to these. A rating of 0 is none."""
    normal, emergency = most

    def lowered(leaf: str, limit: float) -> float:
        own = float(np.asarray(getattr(grid, leaf))[row])
        return min(filter(None, (own, limit)), default=0.0)

    rating = float(np.asarray(grid.rating)[row])
    new = lowered("rating", normal)
    # The conductor heats as before. One that had no rating does not heat at all.
    share = np.asarray(grid.rating_share)[row] * new / rating if rating else 1e-9
    leaves = {name: lowered(name, emergency) for name in ("rating_b", "rating_c")}
    leaves |= {"rating": new, "rating_share": share}
    return _with_rows(grid, np.array([row]), **{k: np.array([v]) for k, v in leaves.items()})
