"""From a sweep's counts to chances, quantiles and their intervals."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from tdopf_jax._flow import Status
from tdopf_jax._runs.layout import Variable, labels
from tdopf_jax._runs.statistics import QUANTILES, Z_95, Bins, chance, deviation_scale, quantiles
from tdopf_jax._runs.store import Block, Store
from tdopf_jax._runs.strict_json import strict

_CHANCES = {"overload": "branch", "overheat": "branch", "voltage": "bus"}
ARRAYS = {
    "status_counts": ("state status_name", "1"),
    **{f"{name}_chance": (f"view {axis} estimate", "1") for name, axis in _CHANCES.items()},
    **{
        f"{name}_chance_by_state": (f"state {axis} estimate", "1")
        for name, axis in _CHANCES.items()
    },
    "temperature_quantiles": ("view branch quantile estimate", "degC"),
    "loss_quantiles": ("view quantile estimate", "MW"),
    "loss_mean": ("view estimate", "MW"),
    "loss_deviation": ("view", "MW"),
}
"""Each array's dimensions and unit."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Risks:
    """What `sweep` returns. Chances and quantiles are over the scenarios that solved.

    The last axis of an estimate holds its value and the two ends of its 95% interval. The first
    axis is `views` or, where the name says so, `states`. `risks[name]` is an array by scenario
    that was asked for in `store`.
    """

    samples: int
    converged: int
    """The scenarios that solved in every state."""
    states: tuple[str, ...]
    views: tuple[str, ...]
    """`intact`, and with outages `any`: each scenario's worst over the states that solved."""
    islanding: tuple[str, ...]
    """With the outage `all`, those left out."""
    stored: tuple[str, ...]
    solver_path: str
    power_flows: int
    seconds: float
    """The work of this process, and its time with compilation."""
    status_counts: np.ndarray
    overload_chance: np.ndarray
    overheat_chance: np.ndarray
    voltage_chance: np.ndarray
    overload_chance_by_state: np.ndarray
    overheat_chance_by_state: np.ndarray
    voltage_chance_by_state: np.ndarray
    temperature_quantiles: np.ndarray
    loss_quantiles: np.ndarray
    loss_mean: np.ndarray
    loss_deviation: np.ndarray
    quantiles: tuple[float, ...] = QUANTILES
    _store: Store = field(repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.stored:
            raise KeyError(f"{name!r} was not stored. Ask for it with sweep(store=[{name!r}]).")
        return self._store.rows(name)

    def __repr__(self) -> str:
        return f"Risks({self.converged} of {self.samples} scenarios converged)"

    @property
    def failures(self) -> dict[str, dict[str, int]]:
        """For each state in which a scenario failed, the count of each cause."""
        return {
            state: {
                status.label: int(counts[status]) for status in Status if status and counts[status]
            }
            for state, counts in zip(self.states, self.status_counts, strict=True)
            if counts[1:].any()
        }

    def summary(self) -> dict[str, Any]:
        """What `tdopf sweep --json` prints."""
        same = (
            "samples",
            "converged",
            "failures",
            "states",
            "islanding",
            "quantiles",
            "solver_path",
        )
        by_view = [
            name for name, (dimensions, _) in ARRAYS.items() if dimensions.startswith("view")
        ]
        return strict(
            {name: getattr(self, name) for name in same}
            | {"failed": self.samples - self.converged}
            | {
                view: {name: getattr(self, name)[i] for name in by_view}
                for i, view in enumerate(self.views)
            }
        )

    def _variables(self) -> dict[str, Variable]:
        return (
            labels(
                view=self.views,
                quantile=self.quantiles,
                estimate=("value", "low", "high"),
                status_name=[status.label for status in Status],
            )
            | {name: Variable(*about, getattr(self, name)) for name, about in ARRAYS.items()}
            | {"converged": Variable("", "1", self.converged)}
        )


class Tally:
    """Sums are exact, so that neither the size nor the order of the blocks shows in a result."""

    def __init__(self, typical: np.ndarray) -> None:
        self._typical = typical
        self._totals: dict[str, np.ndarray] = {}
        self._moments: Any = Fraction(0)

    def add(self, block: Block) -> None:
        for name, values in block.totals.items():
            if name == "loss_moments":
                self._moments = self._moments + np.vectorize(Fraction, otypes=[object])(values).sum(
                    axis=0
                )
            else:
                self._totals[name] = self._totals.get(name, 0) + values.astype(np.int64)

    def estimates(self) -> dict[str, Any]:
        typical, totals = self._typical, self._totals
        solved, counted = totals["status"][:, :1], totals["histogram"][:, :1].sum(axis=-1)
        found: dict[str, Any] = {
            "converged": int(totals["converged"][0]),
            "status_counts": totals["status"],
        }
        for name in _CHANCES:
            by_view = [totals[name][0], *([totals[f"{name}_any"]] if len(counted) > 1 else [])]
            found[f"{name}_chance"] = chance(np.array(by_view), counted)
            found[f"{name}_chance_by_state"] = chance(totals[name], solved)

        edges = Bins(len(typical)).edges()
        spread = np.apply_along_axis(quantiles, -1, totals["histogram"], edges)
        scale = np.asarray(jax.jit(deviation_scale)(typical))
        spread = typical[:, None, None] + spread / scale[:, None, None]
        found |= {"temperature_quantiles": spread[:, :-1], "loss_quantiles": spread[:, -1]}

        n = np.where(counted[:, 0] > 0, counted[:, 0], np.nan)
        mean, square = self._moments.astype(float).T / n
        deviation = np.sqrt(np.maximum(square - mean**2, 0) * n / np.where(n > 1, n - 1, np.nan))
        centre, margin = typical[-1] + mean, Z_95 * deviation / np.sqrt(n)
        return found | {
            "loss_mean": np.stack([centre, centre - margin, centre + margin], axis=-1),
            "loss_deviation": deviation,
        }
