"""PowerModels' table of stores, `mpc.storage`. Its powers count what a store takes."""

import numpy as np

from tdopf_jax._cases.problems import Problems
from tdopf_jax._cases.tables import CaseTables, as_numbers
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._opf.storage import Storage
from tdopf_jax._topology import BusType

FIELD = "storage"
_COLUMNS = (
    "storage_bus", "ps", "qs", "energy", "energy_rating", "charge_rating", "discharge_rating",
    "charge_efficiency", "discharge_efficiency", "thermal_rating", "qmin", "qmax", "r", "x",
    "p_loss", "q_loss", "status",
)  # fmt: skip


def read_storage(case: CaseTables) -> tuple[Storage, ...]:
    """The stores that are in service."""
    given = case.others.get(FIELD)
    table = as_numbers([] if given is None else given)
    if table is not None and not table.size:
        return ()
    problems = Problems(case.origin)
    if table is None or table.shape[1] != len(_COLUMNS):
        problems.add(f"storage must be a table of numbers with the columns {', '.join(_COLUMNS)}.")
        raise problems.error()
    stores = []
    for number, (bus, line) in enumerate(zip(case.rows_of(table[:, 0]), table, strict=True), 1):
        row = dict(zip(_COLUMNS, line.tolist(), strict=True))
        if bus < 0:
            problems.add(f"storage row {number}: there is no bus {row['storage_bus']:g}.")
        elif row["status"] != 0 and case["BUS_TYPE"][bus] != BusType.ISOLATED:
            try:
                stores.append(_store(int(bus), row))
            except InputError as error:
                problems.add(f"storage row {number}: {error}")
    problems.raise_if_any()
    return tuple(stores)


def _store(bus: int, row: dict[str, float]) -> Storage:
    return Storage(
        bus,
        energy=row["energy_rating"],
        power=row["discharge_rating"],
        efficiency=row["charge_efficiency"],
        initial=row["energy"],
        charge_power=row["charge_rating"],
        discharge_efficiency=row["discharge_efficiency"],
        q_min=-row["qmax"],
        q_max=-row["qmin"],
        rating=row["thermal_rating"] or np.inf,  # as for a branch, 0 is no limit
        resistance=row["r"],
        reactance=row["x"],
        standby_p=row["p_loss"],
        standby_q=row["q_loss"],
        p=-row["ps"],
        q=-row["qs"],
    )


def with_set_points(grid: Grid, storage: tuple[Storage, ...]) -> Grid:
    """The grid with what these stores inject among its static injections."""
    if not any(each.p or each.q for each in storage):
        return grid
    buses = [each.bus for each in storage]
    count = grid.topology.n_bus
    p, q = np.array([(each.p, each.q) for each in storage]).T
    return grid.replace(
        static_p=grid.static_p + np.bincount(buses, p, count),
        static_q=grid.static_q + np.bincount(buses, q, count),
    )


def clear_set_points(case: CaseTables) -> None:
    """For a case that is being written, whose loads hold all the static injections already."""
    table = as_numbers(case.others.get(FIELD))
    if table is not None and table.shape[1] == len(_COLUMNS):
        table[:, [_COLUMNS.index("ps"), _COLUMNS.index("qs")]] = 0.0
        case.others[FIELD] = table
