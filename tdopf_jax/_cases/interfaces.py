"""MATPOWER's interface limits, `mpc.if`.

`map` has a row for each branch of an interface: its number, and the branch's row from 1, which is
negative if the branch points the other way. `lims` has its number, and its least and most MW.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdopf_jax._cases.problems import Problems, announce, some
from tdopf_jax._cases.tables import CaseTables, as_numbers
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._security.interfaces import Member, with_interface

FIELD = "if"


def with_interfaces(grid: Grid, case: CaseTables) -> Grid:
    given = case.others.get(FIELD)
    if given is None or not np.size(given) or (isinstance(given, Mapping) and not given):
        return grid
    problems = Problems(case.origin)
    members = _table(given, "map", 2, problems)
    limits = _table(given, "lims", 3, problems)
    branch = np.abs(members[:, 1])
    if not np.isin(branch, np.arange(1, grid.topology.n_branch + 1)).all():
        problems.add(f"if.map needs branch rows from 1 to {grid.topology.n_branch}, with a sign.")
    if len(empty := np.setdiff1d(limits[:, 0], members[:, 0])):
        problems.add(
            f"if.lims has interface {some([f'{n:g}' for n in empty])}, which if.map lacks."
        )
    if len(np.unique(limits[:, 0])) < len(limits):
        problems.add("if.lims has two rows for one interface.")
    problems.raise_if_any()

    bounds = {number: (low, high) for number, low, high in limits.tolist()}
    for number in np.unique(members[:, 0]).tolist():
        signed = members[members[:, 0] == number, 1].astype(int).tolist()
        own = [Member(row=abs(each) - 1, end=int(each < 0)) for each in signed]
        low, high = bounds.get(number, (-np.inf, np.inf))
        try:
            grid = with_interface(grid, f"{number:.15g}", own, low=low, high=high)
        except InputError as error:
            problems.add(f"if: {error}")
    problems.raise_if_any()
    return grid


def _table(given: Any, name: str, width: int, problems: Problems) -> np.ndarray:
    table = as_numbers(given.get(name)) if isinstance(given, Mapping) else None
    if table is not None and not table.size:
        return np.zeros((0, width))
    if table is None or table.shape[1] != width or np.isnan(table).any():
        problems.add(f"if.{name} must be a table of numbers with {width} columns.")
        return np.zeros((0, width))
    return table


def write_interfaces(case: CaseTables, grid: Grid) -> None:
    """The grid's interfaces take the place of any that the case was read with."""
    topology = grid.topology
    case.others.pop(FIELD, None)
    if not topology.n_interface:
        return
    names = topology.interface_names
    numbers = np.arange(1.0, len(names) + 1)
    if all(name.isdecimal() for name in names) and len(set(map(int, names))) == len(names):
        numbers = np.array(names, float)
    else:
        announce(
            case.origin, "MATPOWER has no names for interfaces, so they are numbered in order."
        )
    interface, row, end = topology.interface_members.T
    case.others[FIELD] = {
        "map": np.column_stack([numbers[interface], np.where(end, -(row + 1), row + 1)]),
        "lims": np.column_stack([numbers, grid.interface_min, grid.interface_max]),
    }
