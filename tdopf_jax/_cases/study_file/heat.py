"""The thermal model of a study file: [heat] and [weather], then the values by branch."""

import dataclasses
from typing import Any

import numpy as np

from tdopf_jax._cases.geography.placing import is_line
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.study_file.branch_data import (
    CONDUCTOR_KEYS,
    HEAT_KEYS,
    WEATHER_KEYS,
    thermal_values,
)
from tdopf_jax._cases.study_file.conductors import NO_CONDUCTOR, as_values, standard_conductors
from tdopf_jax._cases.study_file.estimates import Estimates, estimate
from tdopf_jax._cases.study_file.section import Section
from tdopf_jax._physics.thermal import Ieee738, RatedRise, ThermalModel
from tdopf_jax._weather.sphere import route_lengths

_LINE_DATA = (
    "diameter", "length", "heat_capacity", "resistance_per_km",
    "named_resistance", "named_temperature", "named_t_f", "is_named", "is_auto",
)  # fmt: skip
"""The values that [heat] and [weather] give to lines only, and not to transformers."""
_OWN_DATA = ("diameter", "heat_capacity", "resistance_per_km")
"""The values that a study may give in place of those of a named or an estimated conductor."""
_MOST_LENGTH_ERROR = 0.1
"""The share by which a length may differ, without a warning, from what the conductor implies."""


def thermal_model(
    base: Study,
    top: Section,
    heat: Section,
    weather: Section,
    by_branch: dict[str, np.ndarray],
    needs_weather: bool,
) -> tuple[ThermalModel | None, Estimates]:
    """The study's thermal model, and the conductors that were estimated for it.

    `top` is the file's top level. What the file does not give stays as in `base`. The result must
    not be used if a fault was noted.
    """
    estimates = dict[int, tuple[str, int]]()
    kind = Ieee738 if "weather" in top or isinstance(base.heat, Ieee738) else RatedRise
    if "ambient" in heat and "air" in weather:
        heat.fault("ambient and the air of [weather] are the same quantity. Give one of them.")
    common = thermal_values(heat) | thermal_values(weather)
    if not common and not by_branch and "weather" not in top:
        return base.heat, estimates

    values = _starting_values(kind, base)
    lines = is_line(base.grid)
    for key, value in common.items():
        values[key] = np.where(lines, value, np.nan) if key in _LINE_DATA else value
    for key, column in by_branch.items():
        values[key] = np.where(np.isnan(column), values.get(key, np.nan), column)

    if kind is RatedRise:
        if stray := [key for key in by_branch if key not in (*HEAT_KEYS, "thermal_resistance")]:
            names = ", ".join(key for key in stray if key in (*WEATHER_KEYS, *CONDUCTOR_KEYS))
            heat.fault(f"values by branch for {names} need a [weather] table.")
    else:
        values["air"] = values.pop("ambient", np.nan)
        for key in ("air", "wind_speed"):
            is_incomplete = np.isnan(values.setdefault(key, np.nan)).any()
            if is_incomplete and needs_weather and key not in weather:
                weather.fault(f"{key} must be given, unless files of gridded weather give it.")
        bundle = by_branch.get("bundle", np.nan)
        bundle = np.where(np.isnan(bundle), common.get("bundle", np.nan), bundle)
        estimates |= _estimate(base, values, bundle, top.problems.origin)
        if "t_f" not in common:
            conductor_t_f = np.asarray(values.get("named_t_f", 0.0))
            applies = (conductor_t_f > 0) & np.isnan(by_branch.get("t_f", np.nan))
            if applies.any():
                values["t_f"] = np.where(applies, conductor_t_f, values["t_f"])
        _note_given_angles(values, common, by_branch)
        values["diameter"], values["length"] = _conductors(base, values, weather)
    if top.problems.count:
        return None, estimates
    if kind is Ieee738:
        _announce_unused(base, values, by_branch, top.problems.origin)
    fields: dict[str, Any] = {f.name: values.get(f.name) for f in dataclasses.fields(kind)}
    return kind(**fields), estimates


def _note_given_angles(
    values: dict[str, Any], common: dict[str, Any], by_branch: dict[str, np.ndarray]
) -> None:
    """Marks the wind angles that the study gives, where they could pass for a default."""
    given = by_branch.get("wind_angle", np.nan)
    given = np.where(np.isnan(given), common.get("wind_angle", np.nan), given)
    inherited = values.get("assumed_wind_angle")
    if inherited is not None:
        values["assumed_wind_angle"] = np.where(np.isnan(given), inherited, given)
    elif np.any(given == 90):
        values["assumed_wind_angle"] = given


def _estimate(base: Study, values: dict[str, Any], bundle: np.ndarray, origin: str) -> Estimates:
    """Estimate the conductors that are "auto", and enter their data in `values`."""
    topology = base.grid.topology
    count = topology.n_branch
    rows = np.flatnonzero(np.asarray(values.get("is_auto", 0.0)) > 0)
    if not len(rows):
        return {}
    length = np.broadcast_to(values.get("length", np.nan), count)
    for other in (base.lengths, route_lengths(topology)):
        if other is not None:
            length = np.where(length > 0, length, other)
    limit = np.nan if base.max_temperature is None else base.max_temperature
    found = estimate(
        base.grid,
        rows,
        length=length,
        max_temperature=np.broadcast_to(limit, count),
        bundle=np.broadcast_to(bundle, count),
    )
    for key in (*as_values(NO_CONDUCTOR), "bundle"):
        values[key] = np.array(np.broadcast_to(values[key], count), float)
    for row, (name, conductors_per_phase) in found.items():
        values["bundle"][row] = conductors_per_phase
        for key, value in as_values(standard_conductors()[name]).items():
            is_given = key in _OWN_DATA and values[key][row] > 0
            if not is_given:
                values[key][row] = value
    if found:
        values["estimated"] = np.isin(np.arange(count), list(found)).astype(float)
        announce(
            origin,
            f"the conductors of {len(found)} lines are estimates, and so are their temperatures "
            "and ratings. `tdopf conductors` writes them as a branch file that you can correct.",
        )
    if lacking := [topology.branch_names[row] for row in rows if row not in found]:
        announce(
            origin,
            f"branch {some(lacking)} gets no conductor: an estimate needs baseKV, and a rating or "
            "a length.",
        )
    return found


def _starting_values(kind: type[ThermalModel], base: Study) -> dict[str, Any]:
    """The model's values before the study file's: its defaults, overridden by the case's own."""
    values: dict[str, Any] = {"rise": 0.0} | {
        field.name: field.default
        for field in dataclasses.fields(kind)
        if isinstance(field.default, float)
    }
    if kind is Ieee738 and np.any(np.asarray(base.grid.circuits) > 1):
        values["bundle"] = np.array(base.grid.circuits, float)
    inherited = vars(base.heat) if base.heat else {}
    if base.heat is None and base.unheated is not None:
        inherited = {"reference": base.unheated.reference, "t_f": base.unheated.t_f}
    for key, value in inherited.items():
        if value is not None:
            values["ambient" if key == "air" else key] = value
    return values


def _announce_unused(
    base: Study, values: dict[str, Any], by_branch: dict[str, np.ndarray], origin: str
) -> None:
    """Warn of values by branch that have no effect, and of bundles that seem too small."""
    topology = base.grid.topology

    def given(*keys: str) -> np.ndarray:
        absent = np.full(topology.n_branch, np.nan)
        return np.any([~np.isnan(by_branch.get(key, absent)) for key in keys], axis=0)

    def warn(rows: np.ndarray, message: str) -> None:
        if rows.any():
            names = some(topology.branch_names[row] for row in np.flatnonzero(rows))
            announce(origin, f"branch {names} {message}.")

    has_conductor = (values["diameter"] > 0) & (values["length"] > 0)
    needs_conductor = given("length", "wind_speed", "wind_angle", "irradiance", "heat_capacity")
    warn(
        has_conductor & given("rise", "time_constant", "thermal_resistance"),
        "has a conductor, so its own rise, time_constant or thermal_resistance is ignored. To use "
        'that, give it conductor = "none"',
    )
    warn(
        ~has_conductor & needs_conductor & ~given("diameter"),
        "has no conductor, so its own length, wind, sun and heat_capacity are ignored",
    )
    warn(
        has_conductor & (values["bundle"] < np.asarray(base.grid.circuits)),
        "has more circuits than its bundle, which counts the conductors of a phase in all of them",
    )


def _conductors(
    study: Study, values: dict[str, Any], weather: Section
) -> tuple[np.ndarray, np.ndarray]:
    """Each branch's conductor diameter and length, which are NaN if it has no conductor.

    A length that is not given follows from the branch's resistance.
    """
    grid = study.grid
    topology = study.grid.topology
    line = {key: np.broadcast_to(values.get(key, np.nan), topology.n_branch) for key in _LINE_DATA}
    diameter = line["diameter"]
    length = line["length"]

    def refuse(rows: np.ndarray, fault: str) -> None:
        if rows.any():
            names = some(topology.branch_names[row] for row in np.flatnonzero(rows))
            weather.fault(f"branch {names} {fault}.")

    # A named conductor's resistance is taken to the temperature at which the case's holds.
    warming = (values["reference"] + values["t_f"]) / (line["named_temperature"] + values["t_f"])
    named = np.where(line["named_resistance"] > 0, line["named_resistance"] * warming, np.nan)
    per_km = np.where(line["resistance_per_km"] > 0, line["resistance_per_km"], named)
    kv = np.asarray(grid.base_kv, float)[topology.to_bus]
    r = np.asarray(grid.r, float)
    derived = (diameter > 0) & np.isnan(length) & (r > 0)
    refuse(derived & np.isnan(per_km), "needs a length or a resistance_per_km")
    refuse(
        derived & (per_km > 0) & (kv == 0),
        "has baseKV 0, so its length cannot follow from its resistance. Give length or baseKV",
    )
    ohms = r * kv**2 / topology.base_mva
    implied = 1e3 * ohms * values["bundle"] / per_km
    # The length serves only to turn a line's loss into W/m. A named conductor's resistance fixes
    # that already, so the length that it implies overrules the one that is given.
    overruled = (line["is_named"] > 0) & (length > 0) & (implied > 0)
    with np.errstate(all="ignore"):
        disagrees = np.abs(length / implied - 1) > _MOST_LENGTH_ERROR
    rows = np.flatnonzero(overruled & ~(line["is_auto"] > 0) & disagrees)
    if len(rows):
        pairs = some(
            f"{topology.branch_names[row]} ({length[row] / 1e3:.3g} km, against "
            f"{implied[row] / 1e3:.3g})"
            for row in rows
        )
        announce(
            weather.problems.origin,
            f"the length of branch {pairs} is not that which its resistance and its conductor "
            "imply. The length is ignored; check the conductor and the bundle.",
        )
    length = np.where(derived | overruled, implied, length)
    if not (diameter > 0).any() and not weather.problems.count:
        weather.fault("no line has a conductor. Give conductor or diameter, here or by branch.")
    return np.where(diameter > 0, diameter, np.nan), np.where(diameter > 0, length, np.nan)
