"""Reads a `Study` from any source: a built-in name, a file, a dictionary or a pandapower net."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tdopf_jax._cases.dc_lines import without_dc_lines
from tdopf_jax._cases.matpower.reader import read_m, read_mat
from tdopf_jax._cases.pandapower.json_file import read_json
from tdopf_jax._cases.pandapower.net import is_net, read_net
from tdopf_jax._cases.problems import announce, quoted
from tdopf_jax._cases.psse.lists import companions, with_lists
from tdopf_jax._cases.psse.reader import Choices, read_psse
from tdopf_jax._cases.study import Study, bare_study
from tdopf_jax._cases.study_file.reader import read_study_file
from tdopf_jax._cases.tables import CaseTables, case_tables
from tdopf_jax._cases.weather.weather import NO_PLACES, Files, Weather
from tdopf_jax._errors import Argument, InputError
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import Ieee738

BUILT_IN = "ieee30"
Source = str | os.PathLike[str] | Mapping[str, Any]


def data_folder() -> Path:
    """Where the built-in study and its reference tables are."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "_data"
    return installed if installed.is_dir() else package.parent / "data"


def load_study(
    source: Source, *, dc_lines: bool = True, weather: Files = (), ignore_unmodelled: bool = False
) -> Study:
    """Read a network, with its costs, thermal data and controls.

    A study file needs only `case`. It may have these keys at its top:

    - `case`: A case file, or "ieee30". `name` is for reports.
    - `outages`: A list of names, such as "1-2", "gen:3", "worst:5" or "all".
    - `coordinates`, `routes`: Files with the buses' places and the lines' routes.
    - `timezone`: That of the scenarios' times that have no offset, such as "Europe/Berlin".
    - `wind_units`, `solar_units`: Lists of names such as "gen:3" and "static:7", as in `sweep`.
    - `dc_lines`: False ignores the case's DC lines.
    - `ignore_unmodelled`: True is as the argument of that name.
    - `penalty`: The search's weight on squared excesses, in p.u.
    - `minimise`: As in `Problem`, such as "loss" or "cost,emissions=20".

    `[limits]` has the arguments of `Problem` called `outage_rating`, `outage_limits`,
    `outage_vmin`, `outage_vmax`, `max_temperature`, `duration`, `violation_price`, `redispatch`,
    `ramp_rate`, `switch_shunts` and `unserved_price`. It also has:

    - `flow`: What a rating limits, as `flow_limit` does.
    - `load_vmin`, `load_vmax`: The band in p.u. of the buses with no generator online.
    - `default_rating`: The MVA of the branches that have no rating.
    - `voltage_drop`, `voltage_rise`: The p.u. by which an outage may move any bus's voltage.
    - `rating_cap`: As in `line_ratings`.

    `[heat]` has `rise`, `ambient`, `reference`, `t_f` and `time_constant`, as in `RatedRise`. The
    rise is 0 by default, or 30 with `[weather]`. `branches` names a CSV file of values by branch,
    and `[[heat.branch]]` tables give the same.

    `[weather]` selects `Ieee738`, and has its `air`, `wind_speed`, `wind_angle`, `irradiance`,
    `emissivity`, `absorptivity` and `elevation`. The first two are required, unless gridded weather
    gives them. It has the keyword arguments of `Weather` but for `timezone`, and these keys for
    every line:

    - `conductor`: A standard name, "none", or "auto" for an estimate.
    - `bundle`: The conductors in a phase, over all the branch's circuits. By default there is one
      for each circuit.
    - `diameter`, `heat_capacity`, `resistance_per_km`: Of one conductor, in m, J/(m K) and Ω/km at
      `reference`. By default they are the named conductor's.
    - `length` in m, or `length_km`: By default it follows from the branch's resistance. It is
      required where baseKV is 0, and otherwise used only with a `diameter` of your own.

    These are the other tables:

    - `[[contingencies]]`: A `name`, and as `out` the list of elements that trip together. They
      follow `outages` in the study's list.
    - `[[taps]]`, `[[shunts]]`: Controls, with a `branch` or a `bus` (one or a list), `min`, `max`
      and an optional `step`. They are in p.u., and in MVAr at 1 p.u.
    - `[[valve_point]]`: A `gen` (its row from 1) or a `bus`, and the `a`, `b`, `c`, `e` and `f` of
      a + bP + cP² + |e sin(f (Pmin - P))|. Other units keep the case's costs.
    - `[[emissions]]`: A `gen` or a `bus`, and the `a`, `b`, `c`, `d` and `e` of a + bP + cP² +
      d exp(eP), in t/h with P in MW. Those left out are 0. Every unit online must be listed.
    - `[[interfaces]]`: A `name`, its `branches`, and its `min` or `max` MW or both. `rating_b` and
      `rating_c` are as in `add_interface`.
    - `[[storage]]`: A `bus` (one or a list), and the `energy`, `power` and `efficiency` of
      `Storage`. It may have its `name`, `initial`, `final`, `min_energy`, `charge_power`,
      `discharge_efficiency`, `self_discharge`, `q_min`, `q_max`, `rating`, `resistance` and
      `standby_p`. By default it begins at its `min_energy`.
    - `[[outage_rates]]`: A `branch` or a `gen` (one, a list or "all"), and as `rate` the chance
      that each is out in a scenario. A later table replaces an earlier one's rates.
    - `[search]`: The fields of `Search`.
    - `[psse]`: `rop`, `inl`, `con`, `sub` and `mon` each name a file in place of the one beside the
      case, or are false for none. `droop` says whether the .inl file has droops. `con`, `sub`
      and `mon` go with any kind of case.

    Args:
        source: "ieee30"; the path of a MATPOWER .m or .mat file, a PSS/E .raw file, a pandapower
            .json file or a .toml study file; a PYPOWER dictionary; or a pandapower net. It is
            never changed. The .con and .sub files beside a case are read too, and for a .raw file
            the .rop, .inl and .mon files.
        dc_lines: False ignores the case's DC lines, as MATPOWER does by default.
        weather: Files of gridded weather, which become the study's `weather`. A study file
            then needs no `air` and `wind_speed`, and by default has the first hour's.
        ignore_unmodelled: Whether to leave out the equipment and the controls that are not
            modelled, such as a DC grid. Otherwise a case that has any is refused.
    """
    study = read_study(source, dc_lines, needs_weather=not weather)
    if study.left_out and not (ignore_unmodelled or study._ignores_unmodelled):
        raise InputError(
            f"{study.name} has what is not modelled: {'; '.join(study.left_out)}. The results "
            "would lack it. To leave it out, use ",
            Argument("ignore_unmodelled"),
            ".",
        )
    if study.left_out:
        announce(study.name, f"the results lack {'; '.join(study.left_out)}.")
    return _with_weather(study, weather) if weather else study


def _with_weather(study: Study, files: Files) -> Study:
    """The study with gridded weather, whose first hour fills the gaps in its thermal model."""
    grid = study.grid
    heat = study.heat
    if not grid.topology._has_places:
        raise InputError(f"{study.name}: {NO_PLACES} {study.why_no_places}".strip())
    weather = Weather(files, grid, **study.weather_options)
    if isinstance(heat, Ieee738):
        first = jax.device_get(weather.members[0].heat(grid, heat, 0))
        spans = weather._exposure.spans
        filled = {}
        gridded = {"air": "air" in weather._fields, "wind_speed": weather._winds}
        for name, is_gridded in gridded.items():
            own = getattr(heat, name)
            if not is_gridded and np.isnan(np.broadcast_to(own, grid.r.shape)[spans.rows]).any():
                raise InputError(f"{study.name}: neither the files nor [weather] give {name}.")
            if np.isnan(own).any():
                # A gap is set to 0 where the value has no effect: the air's for a branch with no
                # resistance, and the wind's for one with no conductor.
                counts = np.asarray(grid.r) > 0 if name == "air" else heat._has_conductor()
                known = np.where(np.isnan(own), getattr(first, name), own)
                filled[name] = np.where(np.isnan(known) & ~counts, 0.0, known)
        heat = heat.replace(**filled)
    return replace(study, heat=heat, weather=weather)


def read_study(source: Source, dc_lines: bool, needs_weather: bool) -> Study:
    """Reads a study, without refusing what is not modelled and without gridded weather.

    If `needs_weather` is false, a study file may leave out the air and the wind, which are then
    NaN.
    """
    if isinstance(source, Mapping) and is_net(source):
        name = str(source.get("name") or "net")
        return read_net(source, "the pandapower net", name, dc_lines)
    if isinstance(source, Mapping):
        return _matpower_study("case", case_tables(source, "the case dictionary"), dc_lines)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A case is {BUILT_IN!r}, a path, a PYPOWER dictionary or a pandapower net, "
            f"not {quoted(source)}."
        )
    path = data_folder() / f"{BUILT_IN}.toml" if source == BUILT_IN else Path(source)
    if path.suffix.lower() == ".toml":
        return read_study_file(path, _base_study, dc_lines, needs_weather)
    return _case_file(path, dc_lines, Choices())


def load_case(source: Source, *, dc_lines: bool = True, ignore_unmodelled: bool = False) -> Grid:
    """Read only the grid of the study at `source`.

    `dc_lines` and `ignore_unmodelled` are as in `load_study`.
    """
    return load_study(source, dc_lines=dc_lines, ignore_unmodelled=ignore_unmodelled).grid


def _matpower_study(name: str, case: CaseTables, dc_lines: bool) -> Study:
    return bare_study(name, case if dc_lines else without_dc_lines(case))


def _base_study(case: str, folder: Path, dc_lines: bool, choices: Choices) -> Study:
    """Reads the `case` that a study file in this `folder` builds on."""
    if case == BUILT_IN:
        study = load_study(case)
        files = {kind: file for kind, file in choices.files.items() if file is not None}
        return with_lists(study, files)
    if case.lower().endswith(".toml"):
        raise InputError(f"case must be a case file or {BUILT_IN!r}, not another study file.")
    return _case_file(folder / case.replace("\\", "/"), dc_lines, choices)


def _case_file(path: Path, dc_lines: bool, choices: Choices) -> Study:
    if path.suffix.lower() == ".raw":
        return read_psse(path, dc_lines, choices)
    study = _other_case_file(path, dc_lines)
    return with_lists(study, companions(path, ("con", "sub"), choices.files))


def _other_case_file(path: Path, dc_lines: bool) -> Study:
    match path.suffix.lower():
        case ".m":
            return _matpower_study(path.stem, read_m(path), dc_lines)
        case ".mat":
            return _matpower_study(path.stem, read_mat(path), dc_lines)
        case ".json":
            return read_net(read_json(path), str(path), path.stem, dc_lines)
        case ".sav" | ".rawx":
            raise InputError(f"{path} is not read. In PSS/E, save the case as a .raw file.")
    near = [f"{path}{suffix}" for suffix in (".m", ".raw") if os.path.isfile(f"{path}{suffix}")]
    hint = f" Did you mean {near[0]}?" if near else ""
    raise InputError(
        f"{quoted(str(path))} is neither the built-in case {BUILT_IN!r} nor a .m, .mat, .raw, "
        f".json or .toml file.{hint}"
    )
