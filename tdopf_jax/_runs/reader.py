"""Read a result file, finished or not."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np

from tdopf_jax._errors import InputError, nearest, warn
from tdopf_jax._flow.dc_lines import with_dc_terminals
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._opf.controls import CONTROLLED_LEAVES
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.estimates import version_1
from tdopf_jax._runs.estimates.risks import ARRAYS, OTHER_ARRAYS
from tdopf_jax._runs.estimates.tally import Tally, limited_elements
from tdopf_jax._runs.options import PathLike
from tdopf_jax._runs.storage import layout
from tdopf_jax._runs.storage.store import finished_blocks, open_result, read_block

_WIRING = ("bus_number", "from_bus", "to_bus", "gen_bus", "base_mva")
"""The fields of a topology that must agree for two networks to count as the same."""
_SCHEDULES = ("regulator_low", "regulator_high", "regulator_mvar")


def _dataset_names(file: h5py.File) -> list[str]:
    names: list[str] = []

    def visit(name: str, node: h5py.Dataset | h5py.Group) -> None:
        if isinstance(node, h5py.Dataset):
            names.append(name)

    file.visititems(visit)
    return names


class Run(Mapping[str, np.ndarray]):
    """The run stored at `path`. `run[name]` reads a variable, such as `history_cost` or
    `network/r`.

    Until a run is `complete` it has no `summary`, and its variables by trial or by scenario hold
    the finished blocks: `run["trial"]` or `run["scenario"]` says which those are. A sweep's
    chances and quantiles are then those of the finished blocks.

    Every file has these groups:

    - `network`: Each leaf of the `Grid` and the fields of its `Topology`, with `from_bus` and the
      like as rows from 0. A finished solve has its answer here.
    - `heat`: The thermal model's fields, if there is one. `wind_speed` marks the weather model.
    - `problem`: `outage_rating` and `max_temperature`. A solve adds `lower`, `upper`, `step` and
      `penalty`, and as `flexible_p` and `flexible_q` what the movable loads and static generators
      injected before they became generator rows. With redispatch, `ramp` has the MW by which each
      unit may move.

    A solve has these variables. Its `control` is labelled by name, as in `gen_p:2` or `tap:6-9`,
    and its `iteration` from 1.

    - `history_fitness`, `history_cost`, `history_violation` (trial, iteration): Of the fittest
      point so far. Here and in `swarm_cost`, the cost is the objective.
    - `swarm_controls`, `swarm_cost`, `swarm_violation` (trial): Its answer before the polish, over
      the states that the swarm carried.
    - `trial_controls`, `trial_cost`, `trial_violation`, `trial_polished` (trial): Its final point,
      by a fresh power flow in every state. `trial_objective` adds any priced violations, and
      `trial_hard_violation` is the largest excess that has no price.
    - `controls`: The answer. Its `price_p` and `price_q` are NaN unless it was polished.
    - `shadow_prices/` (state, element): For each kind of limit, the $/h that 1 p.u. more room would
      save. The group is absent if there are no prices.
    - `vm`, `va`, `temperature`, `loading`, `p_from`, `q_from`, `p_to`, `q_to`, `gen_p`, `gen_q`,
      `loss`, `status` (state): At the answer. `loading` is terminal MVA over the state's rating.
    - `costs/`, `emissions/`: The fields of `Costs`, and of any `Emissions`.
    - `groundwork/`: What a resume needs of the work before the swarm. `secured` and `working` give
      each outage's place in those sets from 1, or 0. `vm`, `va` and any `seeds` are starts.

    One `opf` is of kind `dispatch`. It has `controls`, `price_p`, `price_q` and `shadow_prices/` as
    a solve has, and the intact network's power flow.

    A file of kind `column` is one column of a table of the paper. It has the `history_` and
    `swarm_` variables, rise after rise, and `polished_controls` for each `rise`.

    A series has these by scenario, and NaN where there is no dispatch. With `store`, it keeps the
    costs, the status, the verdict, `covered` and what was named.

    - `cost`, `objective`, `loss`, `status`, `iterations`, `feasible`, `max_violation`, `controls`,
      `price_p`, `price_q`: As in `Optimum.summary`.
    - `vm`, `va`, `gen_p`, `gen_q`, `temperature`, `loading`: In the intact network.
    - `shadow_flow`, `shadow_vm` and so on: The $/h that 1 p.u. more room would save, summed over
      the states. One under 1e-5 of the objective is stored as 0.
    - `penalty`, `curtailed`, `load`: The $/h paid for violations, the MW that units with a profile
      of `p_max` did not make, and the MW of load. They and `loss` are always kept.
    - If it is linked: `shadow_ramp`, and the four `storage_` arrays of `Schedule`. The group
      `storage/` has the fields of each `Storage`, and `problem/ramp_between_rows` the ramp limits.
    - `covered` (outage): Whether the dispatch is secured against it.
    - `static_cost`, `static_objective`: With gridded weather and a temperature limit, the same
      within the static ratings alone.
    - With a risk: `meets_risk`, `chance` with its `chance_low` and `chance_high`, and
      `cheapest_objective`, as in `SafeDispatch`. They are always kept.
    - Only by name, or if the scenarios are drawn: the intact `p_from`, `q_from`, `p_to` and
      `q_to`; `lost_load`, the most MW that a covered state cuts off; and the inputs.

    A sweep has the arrays of `Risks` under the same names, and the base case's values as
    `typical/temperature` and `typical/loss`. By scenario and state it has what `store` names: `vm`,
    `va`, `temperature`, `p_from`, `q_from`, `p_to`, `q_to`, `loading`, `gen_p`, `gen_q`, `loss`,
    `lost_load`, `lost_generation` or `status`. They are NaN where a state failed. The inputs
    have no state.

    The inputs are `load_p`, `load_q`, `static_p`, `static_q`, `p_min`, `p_max`, `in_service`,
    `gen_in_service`, `ambient` and, where the model has them, `circuits_out`, `wind_speed`,
    `wind_angle` and `irradiance`.
    """

    path: Path
    kind: str
    name: str
    format_version: int
    complete: bool
    count: int
    finished: int
    """How many of the `count` trials or scenarios are finished."""
    settings: dict[str, Any]
    versions: dict[str, str]
    earlier_versions: list[dict[str, str]]
    """The versions that did a part of the run before it was resumed under `versions`, oldest first.
    """
    summary: dict[str, Any] | None

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        with open_result(path) as file:
            attributes = dict(file.attrs)
            self._names = _dataset_names(file)
        self.kind = attributes["kind"]
        self.name = attributes["name"]
        self.format_version = int(attributes["format_version"])
        self.complete = bool(attributes["complete"])
        self.settings = json.loads(attributes["settings"])
        self.versions = json.loads(attributes["versions"])
        self.earlier_versions = json.loads(attributes.get("earlier_versions", "[]"))
        self.summary = json.loads(attributes.get("summary", "null"))
        self.count = int(attributes["count"])
        self._blocks = {} if self.complete else finished_blocks(self.path)
        in_blocks = sum(stop - start for start, stop in self._blocks)
        self.finished = self.count if self.complete else in_blocks
        self._item: str = attributes["item"]
        self._by_item: dict[str, list[str]] = json.loads(attributes["block_rows"])
        """The dimensions and the unit of each variable that the blocks hold."""
        self._in_blocks: list[str] = []
        """The variables that an unfinished run has only in its blocks, or works out from them."""
        if self._blocks:
            self._in_blocks += [self._item, *self._by_item]
            if self.kind == "sweep":
                self._in_blocks += [*ARRAYS, "converged"]
                if "other_event" in self._names:
                    self._in_blocks += OTHER_ARRAYS
        if self.kind == "sweep" and self.format_version == 1 and (self.summary or {}).get("failed"):
            warn(
                f"{self.path.name} has format version 1, whose stored chances, quantiles and means "
                "leave out the states with no solution, and so understate the risk. Its report "
                "allows for them."
            )

    def __repr__(self) -> str:
        return f"Run({self.kind} of {self.name!r}, {self.finished} of {self.count} {self._item}s)"

    def __iter__(self) -> Iterator[str]:
        return iter(self._names + self._in_blocks)

    def __len__(self) -> int:
        return len(self._names) + len(self._in_blocks)

    def __contains__(self, name: object) -> bool:
        return name in self._names or name in self._in_blocks

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise KeyError(f"{self.path.name} has no variable {name!r}. {nearest(name, self)}")
        if name in self._names:
            with open_result(self.path) as file:
                return layout.with_own_type(name, layout.load(file[name]))
        if not all(path.exists() for path in self._blocks.values()):
            raise InputError(f"{self.path} has finished since it was opened: read it again.")
        if name in (*ARRAYS, *OTHER_ARRAYS, "converged"):
            return np.asarray(self._estimates[name])
        if name == self._item:
            return np.concatenate([np.arange(*span) for span in self._blocks])
        return np.concatenate(
            [read_block(*each, [name]).rows[name] for each in self._blocks.items()]
        )

    def _slices(self, names: Sequence[str], size: int) -> Iterator[dict[str, np.ndarray]]:
        """Variables by scenario and the scenarios' numbers, a block or `size` of them at a time."""
        for span, path in self._blocks.items():
            yield read_block(span, path, names).rows | {self._item: np.arange(*span)}
        for first in range(0, self.count if self.complete else 0, size):
            with open_result(self.path) as file:
                rows = {name: file[name][first : first + size] for name in (*names, self._item)}
            yield rows

    @cached_property
    def _estimates(self) -> Mapping[str, Any]:
        """A sweep's chances, quantiles and means, allowing for the states with no solution.

        They are worked out here if the sweep is unfinished, or if its file has format version 1.
        """
        if self.complete and self.format_version > 1:
            return self
        limited = limited_elements(self.grid, self.__getitem__, self.settings)
        if self.complete:
            return version_1.finished_estimates(self.__getitem__, limited)
        tally = Tally(np.append(self["typical/temperature"], self["typical/loss"]), limited)
        for span, path in self._blocks.items():
            totals = read_block(span, path, names=()).totals
            tally.add(version_1.current_totals(totals))
        return tally.estimates()

    @cached_property
    def grid(self) -> Grid:
        """The network; for a finished solve, at its best controls."""
        with open_result(self.path) as file:
            return layout.read_grid(file)

    @cached_property
    def heat(self) -> ThermalModel | None:
        with open_result(self.path) as file:
            return layout.read_heat(file)

    def dispatched(self, grid: Grid) -> Grid:
        """`grid` at the controls of this one dispatch. Its loads and limits stay its own."""
        if self.kind == "opf":
            raise InputError(
                f"{self.path} has a dispatch for each row. Give it to sweep as controls."
            )
        return self._as_dispatched(grid)

    def _as_dispatched(self, grid: Grid) -> Grid:
        """For a series, it has only the units and the roles that all its rows have."""
        if self.kind not in ("solve", "dispatch", "opf") or not self.complete:
            what = f"a run of {self.kind}" if self.complete else f"an unfinished {self.kind}"
            raise InputError(f"{self.path} is {what}. Only a finished solve or opf has controls.")
        if self.kind == "dispatch" and np.isnan(self["controls"]).any():
            raise InputError(f"{self.path} has no dispatch.")
        solved = self.grid
        if solved.topology.n_gen > grid.topology.n_gen:
            grid = self._with_further_units(with_dc_terminals(grid))
        if not all(
            np.array_equal(getattr(solved.topology, name), getattr(grid.topology, name))
            for name in _WIRING
        ):
            raise InputError(f"{self.path} was solved on another network: {self.name}.")
        leaves = {leaf: getattr(solved, leaf) for leaf in (*CONTROLLED_LEAVES, "vm", "va")}
        if not np.any(grid.participation):
            leaves["participation"] = solved.participation
        # A unit whose MVAr the dispatch set was stored with both reactive limits at that value.
        scheduled = np.equal(solved.q_min, solved.q_max)
        leaves["q_min"] = np.where(scheduled, solved.q_min, grid.q_min)
        leaves["q_max"] = np.where(scheduled, solved.q_min, grid.q_max)
        roles = {name: getattr(solved.topology, name) for name in ("bus_type", "gen_online")}
        if not np.any(grid.participation):
            roles["governor_area"] = solved.topology.governor_area
        if grid.topology.n_regulator == solved.topology.n_regulator > 0:
            # A dispatch gives the automatic controls new schedules, and says which of them act.
            roles["regulators"] = solved.topology.regulators
            leaves |= {leaf: getattr(solved, leaf) for leaf in _SCHEDULES}
        return with_fields(grid, topology=replace(grid.topology, **roles)).replace(**leaves)

    def _with_further_units(self, grid: Grid) -> Grid:
        """`grid` with a generator row for each load or static generator that the dispatch moved.

        What those injected is taken out of the buses' static injections.
        """
        solved = self.grid
        known = grid.topology.n_gen
        if "problem/flexible_p" not in self or solved.topology.n_bus != grid.topology.n_bus:
            return grid
        leaves: dict[str, np.ndarray | jax.Array] = {
            name: np.append(getattr(grid, name), getattr(solved, name)[known:])
            for name, about in LEAVES.items()
            if about["axis"] == "gen"
        }
        leaves["static_p"] = grid.static_p - self["problem/flexible_p"]
        leaves["static_q"] = grid.static_q - self["problem/flexible_q"]
        rows: dict[str, Any] = {
            name: np.append(getattr(grid.topology, name), getattr(solved.topology, name)[known:])
            for name in ("gen_bus", "gen_online")
        }
        return with_fields(grid, topology=replace(grid.topology, **rows), **jax.device_put(leaves))


def read_run(path: PathLike) -> Run:
    """Open the file at `path`, which a run wrote or is writing."""
    return Run(path)
