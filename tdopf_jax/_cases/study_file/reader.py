"""Study files: a case, and in TOML what its format cannot say."""

import dataclasses
import re
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._cases.network import on_device
from tdopf_jax._cases.problems import Problems, announce, quoted, some
from tdopf_jax._cases.psse.lists import LISTS
from tdopf_jax._cases.psse.reader import COMPANIONS, Choices
from tdopf_jax._cases.scenarios.dates import zone_named
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.study_file import units
from tdopf_jax._cases.study_file.branch_data import (
    CONDUCTOR_KEYS,
    HEAT_KEYS,
    WEATHER_KEYS,
    read_branch_data,
)
from tdopf_jax._cases.study_file.heat import thermal_model
from tdopf_jax._cases.study_file.interfaces import with_interfaces
from tdopf_jax._cases.study_file.outage_rates import read_outage_rates
from tdopf_jax._cases.study_file.outages import read_outages
from tdopf_jax._cases.study_file.places import (
    GRIDDED_KEYS,
    PLACE_KEYS,
    check_lengths,
    weather_options,
    with_places,
)
from tdopf_jax._cases.study_file.section import BRANCH_KEYS, Section
from tdopf_jax._cases.study_file.storage import read_stores
from tdopf_jax._cases.text.decoding import read_text
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._opf.objectives import Objective
from tdopf_jax._opf.objectives.emissions import Emissions
from tdopf_jax._opf.settings import Control, CorrectiveOptions, DispatchOptions
from tdopf_jax._options import Option
from tdopf_jax._physics.thermal import Ieee738
from tdopf_jax._search.settings import Search
from tdopf_jax._security.criteria import outage_kinds
from tdopf_jax._security.options import SecurityOptions
from tdopf_jax._security.tariff import Tariff, steps_of
from tdopf_jax._topology import Topology

MAX_STUDY_BYTES = 16 * 2**20
_KEYS = (
    "case", "name", "dc_lines", "ignore_unmodelled", "outages", "contingencies", "penalty",
    "heat", "weather", "limits", "taps", "shunts", "valve_point", "search", "psse", *PLACE_KEYS,
    "minimise", "emissions", "interfaces", "timezone", "storage", "wind_units", "solar_units",
    "outage_rates",
)  # fmt: skip
_OPTIONS = {
    name: declared
    for group in (SecurityOptions, DispatchOptions, CorrectiveOptions)
    for name, declared in group.declared().items()
    if declared.key
}
_OWN_FORM = (
    "max_temperature",
    "outage_limits",
    "switch_shunts",
    "violation_price",
    "unserved_price",
)
"""The options that are neither one word nor one number."""
_LIMITS = (
    *(str(declared.key) for declared in _OPTIONS.values()),
    "load_vmin",
    "load_vmax",
    "default_rating",
    "rating_cap",
    "voltage_drop",
    "voltage_rise",
)
_RANGE_KEYS = ("min", "max", "step")
# tomllib takes quadratic time over a dotted key, and no key of ours has more than two parts.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){40}""")


def read_study_file(
    path: Path,
    load_base: Callable[[str, Path, bool, Choices], Study],
    dc_lines: bool,
    needs_weather: bool,
) -> Study:
    """`load_base` takes the value of `case`, the folder that it is relative to, `dc_lines`, and
    what `[psse]` chooses.
    """
    problems = Problems(str(path))
    top = Section("", _document(path), _KEYS, problems)
    top.require("case")
    case = top.text("case")
    dc_lines = top.flag("dc_lines", True) and dc_lines
    choices = _psse_choices(top, case, path.parent)
    try:
        base = None if case is None else load_base(case, path.parent, dc_lines, choices)
    except InputError as error:
        base = None
        problems.add(str(error))
    if base is None:
        raise problems.error()

    topology = base.grid.topology
    limits = top.table("limits", _LIMITS)
    heat = top.table("heat", (*HEAT_KEYS, "branches", "branch"))
    by_branch = read_branch_data(heat, path.parent, topology)
    weather = top.table("weather", (*WEATHER_KEYS, *CONDUCTOR_KEYS, *GRIDDED_KEYS))
    hottest = _by_branch(limits, "max_temperature", by_branch, base.max_temperature, topology)
    grid = _limited_grid(
        with_places(base.grid, top, path.parent), limits, by_branch.pop("rating", None)
    )
    grid = with_interfaces(grid, top)
    cap = _by_branch(limits, "rating_cap", by_branch, None, topology)
    base = dataclasses.replace(base, grid=grid, max_temperature=hottest, rating_cap=cap)
    model, estimated = thermal_model(base, top, heat, weather, by_branch, needs_weather)
    timezone = _timezone(top)
    emissions = units.emissions(top, topology)
    changes: dict[str, Any] = {
        "name": top.text("name") or path.stem,
        "_ignores_unmodelled": top.flag("ignore_unmodelled", False),
        **{name: _option(limits, each) for name, each in _OPTIONS.items() if name not in _OWN_FORM},
        "outage_limits": _outage_limits(limits),
        "switch_shunts": limits.flag("switch_shunts", False),
        "violation_price": _price(limits, "violation_price", Tariff.of),
        "unserved_price": _price(limits, "unserved_price", partial(steps_of, "unserved_price")),
        "heat": model,
        "estimated": estimated,
        "timezone": timezone,
        "weather_options": weather_options(weather) | {"timezone": timezone},
        "outages": read_outages(top, topology, base.outages if "con" in base.files else ()),
        "taps": _controls(top, "taps", topology),
        "shunts": _controls(top, "shunts", topology),
        "valve_point_costs": units.valve_point_costs(top, base),
        "emissions": emissions,
        "storage": (*base.storage, *read_stores(top, topology)),
        **{key: units.plant_names(top, key, topology) for key in ("wind_units", "solar_units")},
        **read_outage_rates(top, topology),
        "minimise": _minimise(top, emissions),
        "penalty": top.number("penalty"),
        "search": _search(top, base.search),
    }
    problems.raise_if_any()
    study = dataclasses.replace(base, **{k: v for k, v in changes.items() if v is not None})
    if not any(key in top for key in PLACE_KEYS):
        if needs_weather and study.weather_options.get("min_wind_speed"):
            announce(str(path), "min_wind_speed is ignored without coordinates or gridded weather.")
        return study
    check_lengths(study, by_branch.get("length"), str(path))
    if needs_weather and isinstance(model, Ieee738):
        return dataclasses.replace(study, weather=Weather((), grid, **study.weather_options))
    return study


def _timezone(top: Section) -> str | None:
    name = top.text("timezone")
    try:
        zone_named(name)
    except InputError as error:
        top.fault(str(error))
    return name


def _document(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_STUDY_BYTES)
    try:
        if not _DEEP_KEY.search(text):
            return tomllib.loads(text)
    except RecursionError:
        pass
    except ValueError as error:
        hint = " Write paths with forward slashes." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    raise InputError(f"{path} is nested too deeply for a study file.")


def _psse_choices(top: Section, case: str | None, folder: Path) -> Choices:
    section = top.table("psse", (*COMPANIONS, "droop"))
    files = dict[str, Path | None]()
    if section.values.keys() - set(LISTS) and not (case or "").lower().endswith(".raw"):
        section.fault("rop, inl and droop are for a case that is a .raw file.")
    for kind in COMPANIONS:
        if section.values.get(kind) is False:
            files[kind] = None
        elif (name := section.text(kind)) is not None:
            files[kind] = folder / name.replace("\\", "/")
    return Choices(files, section.flag("droop", False) if "droop" in section else None)


def _limited_grid(grid: Grid, limits: Section, given_rating: np.ndarray | None) -> Grid:
    topology = grid.topology
    names = ("rating", "rating_share", "v_min", "v_max")
    leaves = {name: np.array(getattr(grid, name), float) for name in names}
    if default := limits.number("default_rating"):
        unrated = leaves["rating"] == 0
        leaves["rating"][unrated] = default
        leaves["rating_share"][unrated] = 1
    if given_rating is not None:
        leaves["rating"] = np.where(np.isnan(given_rating), leaves["rating"], given_rating)
        leaves["rating_share"][~np.isnan(given_rating)] = 1
    loads = ~np.isin(np.arange(topology.n_bus), topology.gen_bus[topology.gen_online])
    for key, leaf in (("load_vmin", "v_min"), ("load_vmax", "v_max")):
        if (bound := limits.number(key)) is not None:
            leaves[leaf][loads] = bound
    crossed = loads & (leaves["v_min"] > leaves["v_max"])
    if crossed.any() and ("load_vmin" in limits or "load_vmax" in limits):
        buses = some(topology.bus_number[crossed])
        limits.fault(f"the lower voltage limit is above the upper one at bus {buses}.")
    for key, leaf in (("voltage_drop", "v_drop_max"), ("voltage_rise", "v_rise_max")):
        if (most := limits.number(key)) is not None:
            leaves[leaf] = np.full(topology.n_bus, most)
    return grid.replace(**on_device(leaves))


def _option(limits: Section, declared: Option) -> str | float | None:
    key = str(declared.key)
    return limits.choice(key, declared.choices) if declared.choices else limits.number(key)


def _price(limits: Section, key: str, parse: Callable[[str], object]) -> str | float | None:
    if not isinstance(text := limits.values.get(key), str):
        return limits.number(key)
    try:
        parse(text)
    except InputError as error:
        limits.fault(str(error))
    return text


def _outage_limits(limits: Section) -> tuple[str, ...] | None:
    if "outage_limits" not in limits:
        return None
    names = tuple(map(str, limits.listed("outage_limits")))
    try:
        outage_kinds(names)
    except InputError as error:
        limits.fault(str(error))
    return names


def _by_branch(
    limits: Section,
    key: str,
    by_branch: dict[str, np.ndarray],
    inherited: np.ndarray | None,
    topology: Topology,
) -> np.ndarray | None:
    """A limit, which is infinite where there is none. It is taken out of `by_branch`."""
    common = limits.number(key)
    given = by_branch.pop(key, None)
    if common is None and given is None:
        return inherited
    usual = np.inf if inherited is None else inherited
    limit = np.full(topology.n_branch, usual if common is None else common)
    return limit if given is None else np.where(np.isnan(given), limit, given)


def _controls(top: Section, key: str, topology: Topology) -> tuple[Control, ...] | None:
    if key not in top:
        return None
    taps = key == "taps"
    controls: dict[int, Control] = {}
    for entry in top.tables(key, (*(BRANCH_KEYS if taps else ("bus",)), *_RANGE_KEYS)):
        entry.require("min", "max", *(() if taps else ("bus",)))
        rows = entry.branch_rows(topology) if taps else entry.bus_rows(topology)
        low, high, step = map(entry.number, _RANGE_KEYS)
        if low is None or high is None:
            continue
        if low > high:
            entry.fault(f"min, {low:g}, is above max, {high:g}.")
            continue
        if taps and low <= 0:
            entry.fault(f"a tap is a ratio near 1, so min cannot be {low:g}.")
        for row in rows:
            if row in controls:
                name = topology.branch_names[row] if taps else f"bus {topology.bus_number[row]}"
                entry.fault(f"{name} is already a control.")
            controls[row] = Control(row, low, high, step or 0.0)
    return tuple(controls.values())


def _minimise(top: Section, emissions: Emissions | None) -> str | None:
    text = top.text("minimise")
    if text is not None:
        try:
            Objective.of(text, emissions)
        except InputError as error:
            top.fault(str(error))
    return text


def _search(top: Section, search: Search) -> Search:
    section = top.table("search", [field.name for field in dataclasses.fields(Search)])
    changes = {}
    for key, value in section.values.items():
        kind = type(getattr(search, key))
        if type(value) is kind or (kind is float and type(value) is int and abs(value) < 2**53):
            changes[key] = kind(value)
        else:
            wanted = {bool: "true or false", int: "a whole number", str: "text in quotes"}
            section.fault(f"{key} must be {wanted.get(kind, 'a number')}, not {quoted(value)}.")
    try:
        return dataclasses.replace(search, **changes)
    except InputError as error:
        section.fault(str(error))
        return search
