"""How far our answers are from others': `python -m benchmarks.accuracy`."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandapower
import pandapower.networks

import tdopf_jax as td
from benchmarks.workload import RISE, print_table, rated_grid
from tests.physics.test_weather import against_linerate

Rows = Iterator[tuple[Any, ...]]


def float32() -> Rows:
    for name in ("case_ieee30", "case118", "case1354pegase"):
        grid, heat = rated_grid(name), td.RatedRise(RISE)
        exact = jax.device_get(td.power_flow(grid, heat, tolerance=1e-11))
        on_host = jax.device_get(grid)
        for path in ("native", "jax"):
            os.environ["TDOPF_SOLVER"] = path
            with jax.enable_x64(False):
                flow = jax.device_get(td.power_flow(on_host, heat))
            fields = ("vm", "va", "temperature", "p_from")
            yield (
                name,
                path,
                *(f"{np.abs(getattr(flow, k) - getattr(exact, k)).max():.0e}" for k in fields),
            )
        del os.environ["TDOPF_SOLVER"]


def weather() -> Rows:
    ours, theirs, *_ = against_linerate()
    yield (
        "linerate's `IEEE738`, 300 random conditions",
        float(theirs.max()),
        float(np.abs(ours - theirs).max()),
    )
    for wind in (0.6, 5.0):
        net = pandapower.networks.create_cigre_network_mv()
        net.line = net.line.assign(
            tdpf=True,
            alpha=0.004,
            temperature_degree_celsius=20.0,
            reference_temperature_degree_celsius=20.0,
            air_temperature_degree_celsius=35.0,
            wind_speed_m_per_s=wind,
            wind_angle_degree=90.0,
            solar_radiation_w_per_sq_m=900.0,
            solar_absorptivity=0.5,
            emissivity=0.5,
            conductor_outer_diameter_m=0.0112,
        )
        study = td.load_study(net)
        ours = np.asarray(td.power_flow(study.grid, study.heat).temperature)[: len(net.line)]
        pandapower.runpp(net, tdpf=True, max_iteration=50)
        theirs = net.res_line.temperature_degree_celsius.to_numpy()
        yield (
            f"pandapower's TDPF, CIGRE MV, 35 °C, sun, {wind:g} m/s",
            float(theirs.max()),
            float(np.abs(ours - theirs).max()),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_table(
        "Largest error in float32", ("Case", "Path", "p.u.", "Degrees", "°C", "MW"), float32()
    )
    print_table(
        "The weather model", ("Against", "Hottest, °C", "Largest difference, °C"), weather()
    )
