"""The cost of N-1 security on the 30-bus study, under four kinds of limit on its lines.

The conductor data, in weather.toml, and the ramp rate are assumed.
"""

from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import tdopf_jax as td

WEATHER = {"air": 35.0, "wind_speed": 1.0, "irradiance": 900.0}
MAX_TEMPERATURE, DURATION = 90.0, 900.0
REDISPATCH = {"redispatch": DURATION / 60, "ramp_rate": 2.0}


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
        "static ratings": (study, {}),
        "steady limit": (by_heat, {}),
        "15-minute limit": (by_heat, {"duration": DURATION}),
        "then redispatch": (by_heat, {"duration": DURATION, **REDISPATCH}),
    }
    problems = {
        name: each.problem(outages=outages, **options) for name, (each, options) in limits.items()
    }
    found = {name: (problem, td.opf(problem)) for name, problem in problems.items()}

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    costs, curves = figure.subplots(1, 2, width_ratios=(4, 5))
    minutes, batch = np.linspace(0, 45, 91), td.contingencies(study.grid, outages)
    for name, (problem, best) in found.items():
        if not best.feasible:
            raise SystemExit(f"No secure dispatch under {name}.")
        premium = float(best.cost - td.opf(limits[name][0].problem(outages=())).cost)
        print(f"{name}: {best.cost:.2f} $/h, of which security is {premium:.2f}")
        costs.bar_label(costs.bar(name.replace(" ", "\n"), premium), fmt="%.1f")
        hottest = hottest_at(problem.apply(best.x), study.heat, batch, best.actions, 60 * minutes)
        curves.plot(minutes, hottest, label=name)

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
    grid: td.Grid,
    heat: td.Ieee738,
    outages: td.Contingency,
    actions: td.Actions | None,
    seconds: jax.Array,
) -> jax.Array:
    before = td.power_flow(grid, heat)

    def hottest(place: jax.Array, outage: td.Contingency, after: jax.Array) -> jax.Array:
        waited = jnp.minimum(after, DURATION)
        until = td.power_flow(td.without(grid, outage), heat, start=before, after=waited)
        acted = td.without(grid if actions is None else actions.apply(grid, place), outage)
        return td.power_flow(acted, heat, start=until, after=after - waited).temperature.max()

    by_outage = jax.vmap(hottest, (0, 0, None))
    places = jnp.arange(len(outages.branches))
    return jax.vmap(by_outage, (None, None, 0))(places, outages, seconds).max(axis=1)


if __name__ == "__main__":
    main()
