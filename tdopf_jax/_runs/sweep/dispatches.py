"""A stored series' dispatches, as the set-points of a sweep's scenarios."""

import hashlib
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from tdopf_jax._cases import Scenarios
from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.scenarios.times import Times
from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._grid import Grid
from tdopf_jax._opf.controls import CONTROLLED_LEAVES
from tdopf_jax._runs.reader import Run
from tdopf_jax._runs.scenarios.draws import DRAW_SETTINGS
from tdopf_jax._runs.scenarios.sample import Sample
from tdopf_jax._strict_json import strict

_NEEDED = ("controls", "gen_p", "gen_q")


def with_dispatches(sample: Sample, series: Run, grid: Grid, samples: int | None) -> Sample:
    """The same scenarios, each at the dispatch of its own row. `samples` is as the user gave it."""
    name = series.path.name
    if lacking := [each for each in _NEEDED if each not in series]:
        raise InputError(f"{name} did not store its {', '.join(lacking)}, which a sweep needs.")
    file = sample.file
    is_for_risk = "risk" in series.settings
    rows_a_dispatch = sample.members if is_for_risk else 1
    if file is None and series.settings["scenarios"]:
        raise InputError(
            f"{name} has a dispatch for each row of a file. Give those rows too, as ",
            Argument("scenarios"),
            " or ",
            Argument("weather"),
            ".",
        )
    if file is not None and f"sha256:{file.digest}" != series.settings["scenarios"]:
        _check_other_file(file, series, rows_a_dispatch)
    rows = _Dispatched(file, series, jax.device_get(grid), rows_a_dispatch)
    count = samples or len(rows)
    theirs = {key: series.settings.get(key) for key in DRAW_SETTINGS}
    was_drawn = not is_for_risk and any(theirs.values())
    if count > len(rows) and (was_drawn or not sample.draws.is_random):
        raise InputError(Argument("samples"), f" is more than the {len(rows):,} that {name} has.")
    ours = strict({key: sample.described.get(key) for key in DRAW_SETTINGS})
    if was_drawn and (ours != theirs or sample.described["seed"] != series.settings["seed"]):
        warn(f"Each dispatch of {name} was made for its own draws, and this sweep has others.")
    had_output_errors = was_drawn and bool(theirs["wind_units"] or theirs["solar_units"])
    draws = replace(sample.draws, keeps_gen_p=had_output_errors)
    return replace(sample, file=rows, count=count, draws=draws)


def at_a_typical_row(grid: Grid, series: Run) -> Grid:
    """The grid at the dispatch whose load is nearest to its own, from which the flows start."""
    apart = np.abs(series["load"] - np.sum(grid.load_p)) if "load" in series else series["cost"]
    if np.isnan(apart).all():
        return grid
    row = int(np.nanargmin(apart))
    own = _Dispatched(None, series, jax.device_get(grid), 1).read(row, row + 1)
    leaves = {name: own[name][0] for name in CONTROLLED_LEAVES if name in own}
    leaves |= {name: series[name][row] for name in ("vm", "va") if name in series}
    known = {name: np.where(np.isnan(x), getattr(grid, name), x) for name, x in leaves.items()}
    return grid.replace(**known)


def _check_other_file(file: Scenarios, series: Run, rows_a_dispatch: int) -> None:
    """Check that scenarios other than the series' own have a row for each of its dispatches.

    They may be what really happened, for example, where the series had the forecast.
    """
    name = series.path.name
    if len(file) != series.count * rows_a_dispatch:
        raise InputError(
            f"{name} has {series.count:,} dispatches, and the scenarios have "
            f"{len(file) // rows_a_dispatch:,} rows. Each row needs its own."
        )
    if file.times is None or "time" not in series:
        return
    ours = file.times.labels[::rows_a_dispatch]
    theirs = series["time"]
    if (differs := ours != theirs).any():
        row = differs.argmax()
        warn(
            f"Rows are matched by their order, so the scenario at {quoted(ours[row])} gets the "
            f"dispatch that {name} has for {quoted(theirs[row])}."
        )


class _Dispatched(Scenarios):
    """A row that has no dispatch has NaN for its set-points, and so has no power flow."""

    def __init__(
        self, file: Scenarios | None, series: Run, grid: Grid, rows_a_dispatch: int
    ) -> None:
        self._file = file
        self._grid = grid
        self._rows_a_dispatch = rows_a_dispatch
        self.members = file.members if file else 1
        self._gen_p = series["gen_p"]
        self._gen_q = series["gen_q"]
        self._controls = series["controls"]
        self._control_rows = _rows_of_controls(series["control"].tolist(), grid)
        followers = [each["gen"] for each in series.settings["couplings"] if each["reactive"]]
        self._scheduled_q = [*self._control_rows.pop("gen_q", {}), *followers]
        """The units whose MVAr the dispatch sets."""
        self._store_buses = np.zeros(0, int)
        self._from_stores = {}
        if "storage/bus" in series:
            is_injected = series["storage/gen"] < 0
            self._store_buses = series["storage/bus"][is_injected]
            for power in "pq":
                change = series[f"storage_{power}"] - series[f"storage/{power}"]
                self._from_stores[f"static_{power}"] = change[:, is_injected]
        super().__init__((), rows_a_dispatch * series.count)
        self.fields = tuple(self.read(0, 1))

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        places = np.arange(start, min(stop, len(self)))
        rows = places // self._rows_a_dispatch
        block = self._file.rows(places % len(self._file)) if self._file else {}

        def own(leaf: str) -> np.ndarray:
            if leaf not in block:
                block[leaf] = np.tile(getattr(self._grid, leaf), (len(rows), 1))
            return block[leaf]

        block["gen_p"] = self._gen_p[rows]
        for leaf, columns in self._control_rows.items():
            own(leaf)[:, list(columns)] = self._controls[rows][:, list(columns.values())]
        # A power flow gives a unit with no reactive range exactly its limit.
        for leaf in ("gen_q", "q_min", "q_max") if self._scheduled_q else ():
            own(leaf)[:, self._scheduled_q] = self._gen_q[rows][:, self._scheduled_q]
        for leaf, change in self._from_stores.items():
            np.add.at(own(leaf).T, self._store_buses, change[rows].T)
        return block

    @property
    def times(self) -> Times | None:
        has_own_rows = self._file is not None and len(self) <= len(self._file)
        return self._file.times if self._file and has_own_rows else None

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(self._controls.tobytes() + self._gen_p.tobytes())
        digest.update(self._file.digest.encode() if self._file else b"")
        return digest.hexdigest()


def _rows_of_controls(names: list[str], grid: Grid) -> dict[str, dict[int, int]]:
    """By leaf and row of the grid, the place of the control that sets it, apart from `gen_p`."""
    topology = grid.topology
    found: dict[str, dict[int, int]] = {}
    for place, name in enumerate(names):
        leaf, _, element = name.partition(":")
        match leaf:
            case "gen_v":
                rows = np.flatnonzero(topology.gen_bus == topology.gen_bus[int(element) - 1])
            case "shunt_b":
                rows = np.flatnonzero(topology.bus_number == int(element))
            case "tap":
                rows = np.array([topology.branch_row(element)])
            case "gen_q":
                rows = np.array([int(element) - 1])
            case _:
                continue
        found.setdefault(leaf, {}).update(dict.fromkeys(rows.tolist(), place))
    return found
