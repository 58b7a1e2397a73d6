"""What a contingency changes without tripping it: load, generation and shunts.

A change is spelt `load:5 by 50%`, `load_p:5 to 20`, `gen_p:3 by -10` or `load_p:5 by 30% of 4`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._grid import INJECTIONS, LOAD_SHARES, Grid
from tdopf_jax._topology import Topology

_CHANGEABLE = (*INJECTIONS, *LOAD_SHARES, "gen_p")
_BOTH_POWERS = "load"
_SPELLING = re.compile(
    r"(?P<leaf>\w+):(?P<where>.+?)(?P<verb>by|to)(?P<amount>-?[\d.]+(?:e-?\d+)?)"
    r"(?P<percent>%(?:of(?P<source>.+))?)?"
)
_NO_ROW = -1


class Change(NamedTuple):
    """It adds `offset`, and `share` times the value that the `source` row had before the outage."""

    leaf: str
    row: int
    source: int
    share: float
    offset: float


class Step(NamedTuple):
    """One change as it is spelt. It acts on the values that the steps before it have left."""

    change: Change
    keeps: bool
    """Whether it adds to the row's value, and does not replace it."""


class Changes(NamedTuple):
    """The fields of some changes to one leaf, as arrays. A `row` of -1 is padding."""

    row: Array | np.ndarray
    source: Array | np.ndarray
    share: Array | np.ndarray
    offset: Array | np.ndarray


def is_change(element: str) -> bool:
    return element.partition(":")[0].strip().lower() in (_BOTH_POWERS, *_CHANGEABLE)


def spelt(leaf: str, where: object, verb: str, amount: float, unit: str = "") -> str:
    """A change's name. Its number has no plus sign, which would part it from its exponent."""
    return f"{leaf}:{where} {verb} {amount + 0.0:.12g}{unit}".replace("e+", "e")


def parse_change(topology: Topology, element: str) -> tuple[list[Step], str]:
    """The steps of one change, and its name as usually spelt."""
    found = _SPELLING.fullmatch("".join(element.split()).lower())
    try:
        amount = float(found["amount"]) if found else np.nan
    except ValueError:
        amount = np.nan
    if found is None or not np.isfinite(amount):
        raise InputError(
            f"{element!r} is not understood. A change is such as 'load:5 by 50%', "
            "'load_p:5 to 20' or 'gen_p:3 by -10'."
        )
    leaf = found["leaf"]
    if leaf == _BOTH_POWERS and not found["percent"]:
        raise InputError(f"{element!r} needs a percentage. For MW use load_p, and for MVAr load_q.")
    row, where = _row(topology, leaf, found["where"])
    change = Change(leaf, row, source=row, share=0.0, offset=amount)
    unit = ""
    if found["percent"]:
        change = change._replace(share=amount / 100, offset=0.0)
        unit = "%"
    if found["source"]:
        source, source_name = _row(topology, leaf, found["source"])
        change = change._replace(source=source)
        unit += f" of {source_name}"
    leaves = ("load_p", "load_q") if leaf == _BOTH_POWERS else (leaf,)
    steps = [Step(change._replace(leaf=each), keeps=found["verb"] == "by") for each in leaves]
    return steps, spelt(leaf, where, found["verb"], amount, unit)


def _row(topology: Topology, leaf: str, where: str) -> tuple[int, str]:
    """A generator's row or a bus's, and its name as usually spelt."""
    if leaf == "gen_p":
        row = topology._gen_rows.get(where)
        if row is None or not topology.gen_online[row]:
            raise InputError(f"There is no generator {where!r} in service, to change.")
        return row, topology._gen_names[row].removeprefix("gen:")
    row = topology._live_bus_row(where)
    if row is None:
        raise InputError(f"There is no bus {where!r} in service, to change.")
    return row, str(topology.bus_number[row])


def combined(steps: Iterable[Step]) -> tuple[Change, ...]:
    """Steps that follow one another, as changes that all refer to the values before the outage."""
    # Each changed value is a weighted sum of old rows. The row -1 stands for a constant of 1.
    sums: dict[tuple[str, int], dict[int, float]] = {}
    for (leaf, row, source, share, offset), keeps in steps:
        new = defaultdict[int, float](float, sums.get((leaf, row), {row: 1.0}) if keeps else {})
        for old, weight in sums.get((leaf, source), {source: 1.0}).items():
            new[old] += share * weight
        new[_NO_ROW] += offset
        sums[leaf, row] = new
    found = []
    for (leaf, row), weights in sums.items():
        offset = weights.pop(_NO_ROW)
        found.append(Change(leaf, row, row, share=weights.pop(row, 0.0) - 1.0, offset=offset))
        found += [Change(leaf, row, old, share, 0.0) for old, share in weights.items() if share]
    return tuple(sorted(found))


def stacked_changes(by_outage: Sequence[Sequence[Change]]) -> dict[str, Changes] | None:
    """By leaf, a line for each outage. It is None if nothing changes."""
    found = {}
    for leaf in sorted({change.leaf for changes in by_outage for change in changes}):
        lists = [[each[1:] for each in changes if each.leaf == leaf] for changes in by_outage]
        table = np.zeros((len(lists), max(map(len, lists)), len(Changes._fields)))
        table[..., 0] = _NO_ROW
        for line, changes in zip(table, lists, strict=True):
            line[: len(changes)] = np.reshape(changes, (-1, table.shape[-1]))
        row, source, share, offset = np.moveaxis(table, -1, 0)
        found[leaf] = Changes(row.astype(int), source.astype(int), share, offset)
    return found or None


def changed(grid: Grid, changes: dict[str, Changes]) -> Grid:
    """The grid after one contingency's changes."""
    leaves = {}
    for leaf, (row, source, share, offset) in changes.items():
        old = jnp.asarray(getattr(grid, leaf), float)
        added = jnp.asarray(share, float) * old[source] + jnp.asarray(offset, float)
        total = jnp.zeros_like(old).at[row].add(added, mode="drop", wrap_negative_indices=False)
        leaves[leaf] = old + total
    return grid.replace(**leaves)
