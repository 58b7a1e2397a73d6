"""The cost of N-1 security on the 30-bus study, under three kinds of limit on its lines.

The conductor data, in weather.toml, is assumed.
"""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import tdopf_jax as td

WEATHER = {"air": 35.0, "wind_speed": 1.0, "irradiance": 900.0}
MAX_TEMPERATURE, DURATION = 90.0, 900.0


def main(picture: Path = Path("short_term_limit.png")) -> dict[str, tuple[td.Problem, td.Optimum]]:
    jax.config.update("jax_enable_x64", True)
    study = td.load_study(Path(__file__).with_name("weather.toml"))
    study = replace(study, heat=study.heat.replace(**WEATHER))
    # Three outages cut a bus off, and no dispatch keeps the voltages up without 28-27.
    outages = [name for name in study.problem(outages="all").outages if name != "28-27"]
    # Only a line has a temperature to go by, so transformers keep their ratings.
    ratings = np.where(study.heat.diameter > 0, 0.0, study.grid.rating)
    by_heat = replace(
        study, grid=study.grid.replace(rating=ratings), max_temperature=MAX_TEMPERATURE
    )
    limits = {
        "static ratings": (study, None),
        "steady limit": (by_heat, None),
        "15-minute limit": (by_heat, DURATION),
    }
    problems = {
        name: each.problem(outages=outages, duration=seconds)
        for name, (each, seconds) in limits.items()
    }
    found = {name: (problem, td.opf(problem)) for name, problem in problems.items()}

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    costs, curves = figure.subplots(1, 2, width_ratios=(2, 3))
    minutes, batch = np.linspace(0, 45, 91), td.contingencies(study.grid, outages)
    for name, (problem, best) in found.items():
        if not best.feasible:
            raise SystemExit(f"No secure dispatch under {name}.")
        premium = float(best.cost - td.opf(limits[name][0].problem(outages=())).cost)
        print(f"{name}: {best.cost:.2f} $/h, of which security is {premium:.2f}")
        costs.bar_label(costs.bar(name.replace(" ", "\n"), premium), fmt="%.1f")
        curves.plot(
            minutes, hottest_at(problem.apply(best.x), study.heat, batch, 60 * minutes), label=name
        )

    costs.set_ylabel(f"Cost of security against {len(outages)} outages, $/h")
    curves.axhline(MAX_TEMPERATURE, color="grey", linestyle="--", linewidth=1)
    curves.axvline(DURATION / 60, color="grey", linestyle="--", linewidth=1)
    curves.set(
        xlabel="Minutes after the worst outage", ylabel="Hottest line, °C (assumed conductors)"
    )
    curves.legend(frameon=False, loc="lower right")
    for axes in (costs, curves):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=130)
    return found


@jax.jit
def hottest_at(
    grid: td.Grid, heat: td.Ieee738, outages: td.Contingency, seconds: jax.Array
) -> jax.Array:
    before = td.power_flow(grid, heat)

    def hottest(outage: td.Contingency, after: jax.Array) -> jax.Array:
        return td.power_flow(
            td.without(grid, outage), heat, start=before, after=after
        ).temperature.max()

    return jax.vmap(jax.vmap(hottest, (0, None)), (None, 0))(outages, seconds).max(axis=1)


if __name__ == "__main__":
    main()
