"""Generates the GPU kernel's rules: `python -m tdopf_jax._flow.cuda.generate`.

The branch laws are not among them, since it includes the CPU kernel's header for those. Each
function here wraps one of the JAX path's, to take and return flat lists of numbers as the C++
does. A mask is passed as a number, 1 or 0.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow import progress
from tdopf_jax._flow.cuda.nvidia import DEVICE_CODE
from tdopf_jax._flow.progress import Progress, Roles
from tdopf_jax._physics import linearised, settling
from tdopf_jax._physics.bus import bus_power
from tdopf_jax._translator.headers import enumeration, header
from tdopf_jax._translator.scalars import translate

Scalars = list[Array]


def _as_numbers(found: Progress) -> tuple[Scalars]:
    return ([jnp.asarray(value, float) for value in found],)


def _first_progress(is_asked: Scalars) -> tuple[Scalars]:
    return _as_numbers(progress.first_progress(is_asked[0] > 0, float))


def _judge(before: Scalars, figures: Scalars, limits: Scalars) -> tuple[Scalars]:
    power, heat, moved = figures
    tolerance, max_iterations, epsilon = limits
    given = Progress(*before)
    masks = {name: getattr(given, name) > 0 for name in ("far", "settles", "has_settled")}
    found = progress.judge(
        given._replace(**masks),
        power=power,
        heat=heat,
        moved=moved,
        tolerance=tolerance,
        max_iterations=max_iterations,
        epsilon=epsilon,
    )
    return _as_numbers(found)


def _size_of(value: Scalars) -> tuple[Scalars]:
    return ([progress.size_of(value[0])],)


def _bus_mismatch(values: Scalars, roles: Scalars) -> tuple[Scalars]:
    p, q, vm = values
    masks = Roles._make(role > 0 for role in roles)
    return ([progress.bus_mismatch(p, q, vm, masks)],)


def _bus_power(vm: Scalars, given: Scalars) -> tuple[Scalars]:
    """The P and the Q that a bus takes, and then their slopes in its voltage."""
    demand_p, demand_q, shunt_p, shunt_q = given

    def power(vm: Array) -> Scalars:
        return [bus_power(vm, demand_p, shunt_p), bus_power(vm, demand_q, shunt_q)]

    values, slopes = jax.jvp(power, (vm[0],), (jnp.ones(()),))
    return (values + slopes,)


def _linearise_branch(slopes: Scalars, heat: Scalars) -> tuple[Scalars, Scalars, Scalars]:
    """A branch's part in Newton's system, with its temperature eliminated.

    `slopes` are the results of the law's `differentiate`. `heat` holds the heat residual, and
    whether the temperature may be held. It returns the entries of the branch's four blocks, the
    corrections to its four flows, and the terms with which `_warmed` finds its new temperature.
    """
    residual, may_hold = heat
    held = progress.holds_temperature(may_hold > 0, residual)
    found = linearised.eliminate_temperature(linearised.slopes_from_list(slopes), held)
    entries = [
        found.entry(row_end=row_end, column_end=column_end, power=power, unknown=unknown)
        for row_end in range(2)
        for column_end in range(2)
        for power in range(2)
        for unknown in range(2)
    ]
    corrections = [slope * residual for slope in found.flow_per_heat]
    warming = [*found.temperature_slopes, found.temperature_per_heat * residual]
    return entries, corrections, warming


def _warmed(degrees: Scalars, warming: Scalars, step: Scalars) -> tuple[Scalars]:
    """A branch's temperature after a step. `warming` is the last result of `_linearise_branch`."""
    temperature, ambient = degrees
    *slopes, by_heat = warming
    change = linearised.along(slopes, *step) + by_heat
    return ([settling.not_too_cold(temperature + change, ambient)],)


def headers() -> dict[Path, str]:
    """The text of the generated header, by its path."""
    figures = len(Progress._fields)
    lines = [
        f"constexpr int kRunning = {progress.RUNNING};",
        *enumeration("Progress", enumerate(Progress._fields)),
        "",
        *translate("first_progress", _first_progress, {"is_asked": 1}, ["progress"]),
        *translate("judge", _judge, {"before": figures, "figures": 3, "limits": 3}, ["progress"]),
        *translate("size_of", _size_of, {"value": 1}, ["size"]),
        *translate("bus_mismatch", _bus_mismatch, {"values": 3, "roles": 4}, ["size"]),
        *translate("bus_power", _bus_power, {"vm": 1, "given": 4}, ["power_and_slopes"]),
        *translate(
            "linearise_branch",
            _linearise_branch,
            {"slopes": linearised.LISTED_SLOPES, "heat": 2},
            ["entries", "corrections", "warming"],
        ),
        *translate("warmed", _warmed, {"degrees": 2, "warming": 4, "step": 3}, ["temperature"]),
    ]
    return {DEVICE_CODE / "generated" / "rules.h": header(lines)}


if __name__ == "__main__":
    for path, text in headers().items():
        path.write_text(text)
