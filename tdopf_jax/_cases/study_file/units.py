"""What a study file says of its units: valve points, emissions, and which are wind or solar."""

from collections.abc import Iterator

import numpy as np

from tdopf_jax._cases.problems import announce, quoted, some
from tdopf_jax._cases.renewables import plants_named
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.study_file.section import Section
from tdopf_jax._errors import InputError
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.objectives.emissions import Emissions
from tdopf_jax._topology import Topology

_VALVE_KEYS = ("a", "b", "c", "e", "f")
_EMISSION_KEYS = ("a", "b", "c", "d", "e")


def _generator_row(entry: Section, topology: Topology) -> int | None:
    if ("gen" in entry) == ("bus" in entry):
        entry.fault("name the generator by either gen (its row, from 1) or bus.")
        return None
    if "gen" in entry:
        row = entry.whole("gen", topology.n_gen)
        return row - 1 if row else None
    rows = np.flatnonzero(np.isin(topology.gen_bus, entry.bus_rows(topology)))
    if len(rows) != 1:
        bus = quoted(entry.values["bus"])
        entry.fault(f"bus {bus} has {len(rows)} generators. Name one by gen, its row from 1.")
        return None
    return int(rows[0])


def _by_generator(
    entries: list[Section], keys: tuple[str, ...], topology: Topology
) -> Iterator[tuple[Section, int, list[float]]]:
    """Each entry with its generator's row and its numbers. A number that is left out is 0."""
    seen = set()
    for entry in entries:
        numbers = [entry.number(key) or 0.0 for key in keys]
        if (row := _generator_row(entry, topology)) is None:
            continue
        if row in seen:
            entry.fault(f"generator {row + 1} is listed twice.")
        seen.add(row)
        yield entry, row, numbers


def valve_point_costs(top: Section, base: Study) -> Costs | None:
    entries = top.tables("valve_point", ("gen", "bus", *_VALVE_KEYS))
    if not entries:
        return None
    for entry in entries:
        entry.require(*_VALVE_KEYS)
    topology = base.grid.topology
    smooth = base.costs or Costs(np.zeros((topology.n_gen, 1)))
    terms = {name: np.array(value) for name, value in vars(smooth).items()}
    polynomial = np.pad(smooth.polynomial, [(0, 0), (0, max(0, 3 - smooth.polynomial.shape[1]))])
    unlisted = np.full(topology.n_gen, base.costs is None)
    for entry, row, (a, b, c, e, f) in _by_generator(entries, _VALVE_KEYS, topology):
        if e and not np.isfinite(np.asarray(base.grid.p_min)[row]):
            entry.fault(f"valve points count from PMIN, and generator {row + 1} has none.")
        unlisted[row] = False
        polynomial[row] = terms["slopes"][row] = terms["intercepts"][row] = 0
        terms["bends"][row] = 0
        polynomial[row, :3] = a, b, c
        terms["valve_e"][row] = e
        terms["valve_f"][row] = f
    rows = np.flatnonzero(unlisted & topology.gen_online) + 1
    if len(rows):
        top.fault(f"[[valve_point]]: the case has no costs, so list generator {some(rows)} too.")
    elif unlisted.any():
        offline = some(np.flatnonzero(unlisted) + 1)
        announce(base.name, f"generator {offline} is offline, and has no cost if it is started.")
    return Costs(**terms | {"polynomial": polynomial})


def emissions(top: Section, topology: Topology) -> Emissions | None:
    """Every unit must be listed, even one that is offline, since a schedule may start it.

    A forgotten one would look clean, and be favoured.
    """
    entries = top.tables("emissions", ("gen", "bus", *_EMISSION_KEYS))
    if not entries:
        return None
    table = np.zeros((topology.n_gen, len(_EMISSION_KEYS)))
    unlisted = np.ones(topology.n_gen, bool)
    for _, row, numbers in _by_generator(entries, _EMISSION_KEYS, topology):
        table[row] = numbers
        unlisted[row] = False
    if unlisted.any():
        top.fault(
            f"[[emissions]]: list generator {some(np.flatnonzero(unlisted) + 1)} too. One that "
            "emits nothing needs only its gen."
        )
    return Emissions(table[:, :3], exp_scale=table[:, 3], exp_rate=table[:, 4])


def plant_names(top: Section, key: str, topology: Topology) -> tuple[str, ...] | None:
    """They are checked when they are used, if they may be a dispatch's further generator rows."""
    if key not in top:
        return None
    names = tuple(map(str, top.listed(key)))
    try:
        plants_named([name for name in names if not _is_further_row(name, topology)], topology)
    except InputError as error:
        top.fault(f"{key}: {error}")
    return names


def _is_further_row(name: str, topology: Topology) -> bool:
    row = name.removeprefix("gen:")
    return row.isdecimal() and len(row) < 10 and int(row) > topology.n_gen
