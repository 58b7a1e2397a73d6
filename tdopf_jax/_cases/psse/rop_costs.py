"""The generators' costs in a .rop file."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.columns import PIECEWISE_LINEAR, POLYNOMIAL
from tdopf_jax._cases.gencost import stacked_rows
from tdopf_jax._cases.problems import announce
from tdopf_jax._cases.psse.case import RawCase
from tdopf_jax._cases.psse.records import Records, is_repeat
from tdopf_jax._cases.psse.rop_file import RopFile
from tdopf_jax._cases.psse.unit_files import unit_names, unit_rows, unlisted
from tdopf_jax._opf.costs import Costs

_FORMS = {1: "polynomial cost", 2: "piecewise-linear cost", 3: "piecewise-quadratic cost"}
"""The section that each value of CTYP refers to."""


class _Curve(NamedTuple):
    gencost: list[float]
    """As a row of MATPOWER's table."""
    knees: np.ndarray = np.zeros(0)
    bends: np.ndarray = np.zeros(0)
    """These two are as in `Costs`."""


_NO_COST = _Curve([POLYNOMIAL, 0, 0, 1, 0])


def _rows_by_number(tables: Records) -> dict[int, int]:
    numbers = tables.wholes("TABLE")
    comes_again = is_repeat(numbers[::-1])[::-1]
    tables.refuse(comes_again, lambda row: f"a later table is also number {numbers[row]}")
    return {number: row for row, number in enumerate(numbers.tolist())}


class RopCosts:
    """The units that a .rop file dispatches, with their costs and their limits in MW."""

    def __init__(self, rop: RopFile, case: RawCase) -> None:
        self._rop = rop
        self._case = case
        units = rop["generator dispatch"]
        tables = rop["dispatch table"]
        rows = unit_rows(case, units)
        row_of = _rows_by_number(tables)
        named = units.wholes("TABLE", None).tolist()
        table = np.array([row_of.get(number, -1) for number in named], int)
        units.refuse(table < 0, lambda k: f"there is no dispatch table {named[k]}")

        # The GO Competition's files have no use for the status, and some give 0 throughout.
        is_on = tables.wholes("STATUS", 1) != 0
        is_dispatched = is_on[table] | ~is_on.any()
        self.rows = rows[is_dispatched]
        """The units that are dispatched."""
        table = table[is_dispatched]
        self.p_min = tables.numbers("PMIN", -np.inf)[table]
        self.p_max = tables.numbers("PMAX", np.inf)[table]

        curves = self._curves()
        self._by_unit = [_NO_COST] * len(case.running)
        for row, own in zip(self.rows, table, strict=True):
            self._by_unit[row] = curves[own] or _NO_COST
        running = case.running[self.rows]
        is_shared = np.bincount(table, running)[table] > 1
        is_shared |= ~np.isin(units.numbers("DISP", 1.0)[is_dispatched], (0, 1))  # 0 is unset
        faults = {
            "exponential costs": np.array([curves[own] is None for own in table], bool),
            "one cost curve for several units": is_shared,
        }
        self.unmodelled = [
            f"{what} ({unit_names(case, self.rows[chosen & running])})"
            for what, chosen in faults.items()
            if (chosen & running).any()
        ]
        """Phrases for what a dispatch cannot model."""

    @property
    def gencost(self) -> np.ndarray:
        """As MATPOWER's table. A piecewise-quadratic cost has its first piece there."""
        return stacked_rows([each.gencost for each in self._by_unit])

    def with_bends(self, costs: Costs) -> Costs:
        """The costs that `gencost` gives, with the further pieces."""
        width = max(len(each.knees) for each in self._by_unit)
        if not width:
            return costs

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, (0, width - len(values)))

        return costs.replace(
            knees=np.array([padded(each.knees) for each in self._by_unit]),
            bends=np.array([padded(each.bends) for each in self._by_unit]),
        )

    def undispatched(self) -> np.ndarray:
        """The rows of the units that have no costs, and so stay at their outputs."""
        if len(rows := unlisted(self._case, self.rows)):
            announce(
                self._rop.origin,
                f"it has no costs in service for {unit_names(self._case, rows)}, which is held at "
                "its output, at no cost.",
            )
        return rows

    def _curves(self) -> list[_Curve | None]:
        """Each dispatch table's cost, or None if its form is not modelled."""
        rop = self._rop
        tables = rop["dispatch table"]
        places = {form: _rows_by_number(rop[kind]) for form, kind in _FORMS.items()}
        forms = tables.codes("CTYP", range(1, 4), 1).tolist()
        numbers = tables.wholes("CTBL").tolist()
        rows = [places[form].get(number, -1) for form, number in zip(forms, numbers, strict=True)]
        tables.refuse(np.less(rows, 0), lambda k: f"there is no cost table {numbers[k]}")

        given = rop[_FORMS[1]]
        terms = np.column_stack([given.numbers(name) for name in ("COSTQUAD", "COSTLIN", "COST")])
        has_exponential = given.numbers("COSTEXP") != 0
        first_costs = rop[_FORMS[3]].numbers("COST")
        rises = [(np.diff(points[:, 0]) > 0).all() for points in rop.points.get(_FORMS[3], [])]
        rop[_FORMS[3]].refuse(~np.array(rises, bool), lambda _: "its MW must rise")
        found: list[_Curve | None] = []
        for form, row, fuel in zip(forms, rows, tables.numbers("FUELCOST", 1.0), strict=True):
            if form == 1:
                curve = _Curve([POLYNOMIAL, 0, 0, 3, *(terms[row] * fuel)])
                found.append(None if has_exponential[row] else curve)
                continue
            points = rop.points[_FORMS[form]][row] * [1.0, fuel]
            if form == 2:
                found.append(_Curve([PIECEWISE_LINEAR, 0, 0, len(points), *points.ravel()]))
            else:
                found.append(_integrated(points, first_costs[row] * fuel))
        return found


def _integrated(points: np.ndarray, first_cost: float) -> _Curve:
    """The cost whose slope is linear between these points, and goes on so beyond them."""
    mw, slopes = points.T
    curvatures = np.diff(slopes) / np.diff(mw) / 2 if len(mw) > 1 else np.zeros(1)
    quadratic = curvatures[0]
    linear = slopes[0] - 2 * quadratic * mw[0]
    constant = first_cost - linear * mw[0] - quadratic * mw[0] ** 2
    first_piece = [POLYNOMIAL, 0, 0, 3, quadratic, linear, constant]
    return _Curve(first_piece, knees=mw[1:-1], bends=np.diff(curvatures))
