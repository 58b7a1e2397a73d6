"""A study file's `[[storage]]`."""

from typing import Any

from tdopf_jax._cases.study_file.section import Section
from tdopf_jax._errors import InputError
from tdopf_jax._opf.storage import Storage
from tdopf_jax._topology import Topology

_REQUIRED = ("energy", "power", "efficiency")
_NUMBERS = (
    *_REQUIRED, "initial", "final", "min_energy", "charge_power", "discharge_efficiency",
    "self_discharge", "q_min", "q_max", "rating", "resistance", "standby_p",
)  # fmt: skip


def read_stores(top: Section, topology: Topology) -> list[Storage]:
    """A table with a list of buses gives a store at each."""
    stores = []
    for entry in top.tables("storage", ("bus", "name", *_NUMBERS)):
        faults = entry.problems.count
        entry.require("bus", *_REQUIRED)
        buses = entry.bus_rows(topology)
        numbers: dict[str, Any] = {key: entry.number(key) for key in _NUMBERS if key in entry}
        name = entry.text("name") or ""
        if entry.problems.count > faults:
            continue
        numbers.setdefault("initial", numbers.get("min_energy", 0.0))
        try:
            stores += [Storage(bus, name=name.strip(), **numbers) for bus in buses]
        except InputError as error:
            entry.fault(str(error))
    return stores
