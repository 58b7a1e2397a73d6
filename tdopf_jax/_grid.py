"""The network: a static topology and array leaves. Knows no file format."""

import dataclasses
import enum
import hashlib
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError, nearest
from tdopf_jax._pytree import STATIC, pytree, with_fields


class BusType(enum.IntEnum):
    PQ = 1
    PV = 2
    REFERENCE = 3
    ISOLATED = 4


@dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """What is connected to what. Buses are named by row, from 0, except in `bus_number`.

    `bus_type` is the role that a bus plays: a PV or reference bus has a generator online.
    """

    bus_number: np.ndarray
    bus_type: np.ndarray
    from_bus: np.ndarray
    to_bus: np.ndarray
    gen_bus: np.ndarray
    gen_online: np.ndarray
    base_mva: float
    bus_names: tuple[str, ...] = ()

    _ARRAYS = ("bus_number", "bus_type", "from_bus", "to_bus", "gen_bus", "gen_online")

    def __post_init__(self) -> None:
        for name in self._ARRAYS:
            array = np.array(getattr(self, name), bool if name == "gen_online" else np.int64)
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @cached_property
    def _digest(self) -> bytes:
        sizes = (self.n_bus, self.n_gen, self.n_branch, float(self.base_mva), self.bus_names)
        digest = hashlib.sha256(repr(sizes).encode())
        for name in self._ARRAYS:
            digest.update(getattr(self, name).tobytes())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Topology({self.n_bus} buses, {self.n_gen} generators, {self.n_branch} branches)"

    @property
    def n_bus(self) -> int:
        return len(self.bus_number)

    @property
    def n_gen(self) -> int:
        return len(self.gen_bus)

    @property
    def n_branch(self) -> int:
        return len(self.from_bus)

    @cached_property
    def branch_names(self) -> tuple[str, ...]:
        """`1-2` by bus numbers; `1-2:2` for the second circuit between the same two buses."""
        circuits: Counter[frozenset[int]] = Counter()
        names = []
        ends = self.bus_number[self.from_bus].tolist(), self.bus_number[self.to_bus].tolist()
        for start, end in zip(*ends, strict=True):
            pair = frozenset((start, end))
            circuits[pair] += 1
            names.append(f"{start}-{end}" + (f":{circuits[pair]}" if circuits[pair] > 1 else ""))
        return tuple(names)

    @cached_property
    def _branch_rows(self) -> dict[str, int]:
        rows = {}
        for row, name in enumerate(self.branch_names):
            ends, _, circuit = name.partition(":")
            backwards = "-".join(reversed(ends.split("-")))
            for spelling in (ends, backwards):
                rows[f"{spelling}:{circuit or 1}"] = row
        return rows

    def branch_row(self, name: str) -> int:
        """The row, from 0, of a branch named `1-2`, `2-1` or `1-2:2`."""
        key = "".join(name.split())
        row = self._branch_rows.get(key if ":" in key else f"{key}:1")
        if row is None:
            bus = key.split("-")[0]
            near = [n for n in self.branch_names if bus in n.split(":")[0].split("-")][:12]
            hint = f"At bus {bus} there are: {', '.join(near)}." if near else ""
            form = "Name it by its buses, as 1-2, or 1-2:2 for a second circuit."
            hint = "Give each branch apart: --outage repeats." if "," in key else hint
            raise InputError(f"There is no branch {name!r}. {hint or form}")
        return row

    @cached_property
    def _live_bus(self) -> np.ndarray:
        return self.bus_type != BusType.ISOLATED

    @cached_property
    def _live_branch(self) -> np.ndarray:
        return self._live_bus[self.from_bus] & self._live_bus[self.to_bus]

    @cached_property
    def _regulating_gen(self) -> np.ndarray:
        held = np.isin(self.bus_type, (BusType.PV, BusType.REFERENCE))
        return self.gen_online & held[self.gen_bus]

    @cached_property
    def _slack_gen(self) -> np.ndarray:
        """The first online generator at each reference bus, as a mask."""
        at_reference = self.bus_type[self.gen_bus] == BusType.REFERENCE
        rows = np.flatnonzero(self.gen_online & at_reference)
        _, first = np.unique(self.gen_bus[rows], return_index=True)
        return np.isin(np.arange(self.n_gen), rows[first])

    @cached_property
    def _voltage_setter(self) -> np.ndarray:
        """By bus, the generator whose `gen_v` holds it (the last one online), or -1."""
        setter = np.full(self.n_bus, -1)
        rows = np.flatnonzero(self._regulating_gen)
        np.maximum.at(setter, self.gen_bus[rows], rows)
        return setter


def _by(axis: str, unit: str) -> Any:
    return field(metadata={"axis": axis, "unit": unit})


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A network, in MW, MVAr, p.u. and degrees, with one entry for each row of its file.

    A pytree: new leaf values never recompile. `vm` and `va` are the default starting point, and
    `va` holds the reference angle. A rating of 0 is no limit, as is an infinite bound.
    """

    topology: Topology = field(metadata=STATIC)
    _: dataclasses.KW_ONLY

    load_p: Array = _by("bus", "MW")
    load_q: Array = _by("bus", "MVAr")
    shunt_g: Array = _by("bus", "MW")
    shunt_b: Array = _by("bus", "MVAr")
    vm: Array = _by("bus", "p.u.")
    va: Array = _by("bus", "degree")
    v_min: Array = _by("bus", "p.u.")
    v_max: Array = _by("bus", "p.u.")
    base_kv: Array = _by("bus", "kV")

    gen_p: Array = _by("gen", "MW")
    gen_q: Array = _by("gen", "MVAr")
    gen_v: Array = _by("gen", "p.u.")
    p_min: Array = _by("gen", "MW")
    p_max: Array = _by("gen", "MW")
    q_min: Array = _by("gen", "MVAr")
    q_max: Array = _by("gen", "MVAr")

    r: Array = _by("branch", "p.u.")
    x: Array = _by("branch", "p.u.")
    g: Array = _by("branch", "p.u.")
    b: Array = _by("branch", "p.u.")
    tap: Array = _by("branch", "p.u.")
    shift: Array = _by("branch", "degree")
    rating: Array = _by("branch", "MVA")
    rating_b: Array = _by("branch", "MVA")
    rating_c: Array = _by("branch", "MVA")
    angle_min: Array = _by("branch", "degree")
    angle_max: Array = _by("branch", "degree")
    in_service: Array = _by("branch", "1")

    def replace(self, **leaves: Any) -> Self:
        """A copy with new leaves. A scalar stands for every row."""
        for name, value in leaves.items():
            if name not in LEAVES:
                raise InputError(f"A Grid has no leaf {name!r}. {nearest(name, LEAVES)}")
            if not isinstance(value, jax.Array):
                value = jax.numpy.asarray(value)
            if value.ndim == 0:
                value = jax.numpy.broadcast_to(value, (self._rows(name),))
            leaves[name] = value
            if value.shape[-1] != self._rows(name):
                raise self._wrong_shape(name, value.shape)
        return with_fields(self, **leaves)

    def __repr__(self) -> str:
        return repr(self.topology).replace("Topology", "Grid")

    def _rows(self, leaf: str) -> int:
        return getattr(self.topology, f"n_{LEAVES[leaf]['axis']}")

    def _wrong_shape(self, leaf: str, shape: tuple[int, ...]) -> InputError:
        return InputError(
            f"{leaf} needs one value for each {LEAVES[leaf]['axis']} row, shape "
            f"({self._rows(leaf)},), not {shape}. For a batch of scenarios use jax.vmap."
        )


LEAVES = {f.name: f.metadata for f in dataclasses.fields(Grid) if "axis" in f.metadata}
"""Each leaf's axis and unit."""
