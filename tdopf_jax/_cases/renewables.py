"""Which units are wind or solar plants."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._errors import InputError
from tdopf_jax._topology import Topology

PlantNames = str | Iterable[str]


class Plants(NamedTuple):
    gens: tuple[int, ...]
    buses: tuple[int, ...]
    """Those whose static injection is such a plant. Both are rows from 0."""


def plants_named(names: PlantNames, topology: Topology) -> Plants:
    """From names such as `gen:3` and `static:7`, which commas may separate.

    A bare number in a name is a generator's row from 1, as in `gen:3`.
    """
    gens = set()
    buses = set()
    for given in [names] if isinstance(names, str) else names:
        if not isinstance(given, str):
            raise InputError(f'Name a unit as text, such as "gen:3", not {quoted(given)}.')
        for name in filter(None, "".join(given.lower().split()).split(",")):
            kind, _, number = name.partition(":")
            at_bus = np.flatnonzero(topology.bus_number.astype(str) == number)
            if kind == "static" and len(at_bus):
                buses.add(int(at_bus[0]))
            elif (row := topology._gen_rows.get(name.removeprefix("gen:"))) is not None:
                gens.add(row)
            else:
                raise InputError(
                    f"There is no unit {quoted(name)}. Name a generator as gen:1 to "
                    f"gen:{topology.n_gen}, and a static injection by its bus, as "
                    f"static:{topology.bus_number[0]}."
                )
    return Plants(tuple(sorted(gens)), tuple(sorted(buses)))


def units_by_fuel(case: CaseTables, fuel: str) -> tuple[str, ...]:
    """The names of the generators that MATPOWER's `genfuel` gives this fuel."""
    fuels = np.ravel(np.array(case.others.get("genfuel", []), object)).tolist()
    if len(fuels) != len(case["GEN_BUS"]):
        return ()
    rows = [row for row, each in enumerate(fuels, 1) if str(each).strip().lower() == fuel]
    return tuple(f"gen:{row}" for row in rows)
