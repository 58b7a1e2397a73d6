"""The secure cost of the 30-bus study in two kinds of weather, under two kinds of limit.

The conductor data, in weather.toml, is assumed.
"""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import tdopf_jax as td

DAYS = {
    "hot and still": {"air": 40.0, "wind_speed": 0.6, "irradiance": 1000.0},
    "cold and windy": {"air": 0.0, "wind_speed": 5.0, "irradiance": 0.0},
}
MAX_TEMPERATURE = 80.0


def main(picture: Path = Path("weather_and_cost.png")) -> dict[tuple[str, str], float]:
    jax.config.update("jax_enable_x64", True)
    study = td.load_study(Path(__file__).with_name("weather.toml"))
    # Only a line has a temperature to go by, so transformers keep their ratings.
    transformer_ratings = np.where(study.heat.diameter > 0, 0.0, study.grid.rating)
    limits = {
        "static ratings": study,
        "temperature limit": replace(
            study,
            grid=study.grid.replace(rating=transformer_ratings),
            max_temperature=MAX_TEMPERATURE,
        ),
    }

    costs, figure = {}, Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for index, (limit, limited) in enumerate(limits.items()):
        labels = []
        for day, weather in DAYS.items():
            problem = replace(limited, heat=study.heat.replace(**weather)).problem()
            found = td.solve(problem, trials=1, iterations=20)
            if not found.feasible:
                raise SystemExit(f"No secure dispatch on a {day} day under a {limit}.")
            costs[day, limit] = found.cost
            labels.append(
                f"{found.cost:.1f} $/h, hottest line {found.flows.temperature.max():.0f} °C"
            )
            print(f"{day}, {limit}: {labels[-1]}")
        places, values = np.arange(2) + 0.3 * index - 0.15, [costs[day, limit] for day in DAYS]
        axes.plot(values, places, "o", markersize=9, label=limit)
        for label, value, place in zip(labels, values, places, strict=True):
            axes.annotate(label, (value, place), (9, -3), textcoords="offset points", fontsize=9)

    axes.set_yticks(range(2), list(DAYS))
    axes.set(xlabel="Cost secured against five outages, $/h (assumed conductors)", ylim=(1.5, -0.5))
    axes.set_xlim(min(costs.values()) - 4, max(costs.values()) + 28)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(picture, dpi=130)
    return costs


if __name__ == "__main__":
    main()
