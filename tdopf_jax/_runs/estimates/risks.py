"""What `sweep` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._errors import NotKeptError
from tdopf_jax._flow import Status
from tdopf_jax._limits import KINDS
from tdopf_jax._runs.estimates.events import LIMITS, other_events
from tdopf_jax._runs.estimates.statistics import QUANTILES
from tdopf_jax._runs.scenarios.sample import time_variables
from tdopf_jax._runs.storage.layout import Variable, labels
from tdopf_jax._runs.storage.store import Store
from tdopf_jax._strict_json import strict

_AXES = {name: KINDS[kind].axis for name, kind in LIMITS.items()}
ARRAYS = {
    "insecure_chance": ("view estimate", "1"),
    "insecure_chance_by_state": ("state estimate", "1"),
    "low_voltage_counts": ("state", "1"),
    "cut_off_counts": ("state bus", "1"),
    "lost_load_mean": ("state", "MW"),
    "lost_generation_mean": ("state", "MW"),
    "status_counts": ("state status_name", "1"),
    **{f"{name}_chance": (f"view {axis} estimate", "1") for name, axis in _AXES.items()},
    **{f"{name}_chance_by_state": (f"state {axis} estimate", "1") for name, axis in _AXES.items()},
    "temperature_quantiles": ("view branch quantile estimate", "degC"),
    "loss_quantiles": ("view quantile estimate", "MW"),
    "loss_mean": ("view estimate", "MW"),
    "loss_deviation": ("view", "MW"),
    "solved_loss_mean": ("view estimate", "MW"),
    "solved_loss_deviation": ("view", "MW"),
}
"""The dimensions and the unit of each main array of `Risks`, as a result file stores it."""
OTHER_ARRAYS = {
    "other_chance": ("view other_event estimate", "1"),
    "other_chance_by_state": ("state other_event estimate", "1"),
}
"""The dimensions and the unit of the arrays that the files of earlier releases lack."""


def _unknown() -> np.ndarray:
    return np.full((1, len(other_events()), 3), np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Risks:
    """What `sweep` returns. Read `insecure` first.

    A state with no solution is never taken as safe. In the value and the high end of a chance it
    breaks every limit, and in those of a quantile it ranks above all that solved, which may make
    them infinite. Low ends take it as harmless. It makes `loss_mean` and `loss_deviation` NaN.
    Where nothing solved, the figures by element are NaN.

    The last axis of an estimate holds its value and the two ends of its 95% interval. The first
    axis is `views` or, where the name says so, `states`. `risks[name]` is an array by scenario
    that was asked for in `store`.
    """

    samples: int
    converged: int
    """How many scenarios solved in every state."""
    states: tuple[str, ...]
    views: tuple[str, ...]
    """`intact`, and with outages `any`: each scenario's worst over all states."""
    islanding: tuple[str, ...]
    """The outages that `all` left out because they cut buses off."""
    no_slack: tuple[str, ...] = ()
    """The outages that `all-gens` left out because no unit would take the imbalance."""
    stored: tuple[str, ...]
    solver_path: str
    power_flows: int
    """How many power flows this process solved."""
    seconds: float
    """How long this process took over them, compilation included."""
    status_counts: np.ndarray
    """By state and `Status`, how many power flows ended that way."""
    insecure_chance: np.ndarray
    """By view, the chance of a broken limit on a flow, an interface, a temperature or a voltage, or
    of no solution.
    """
    insecure_chance_by_state: np.ndarray
    """The same chance for each state."""
    low_voltage_counts: np.ndarray
    """By state, how many solutions have a voltage under 0.5 p.u."""
    cut_off_counts: np.ndarray
    """By state and bus, how many solutions `islands="drop"` left the bus out of."""
    lost_load_mean: np.ndarray
    """By state, the mean MW of load lost, over the scenarios that solved. Lost supply does not
    count as insecure.
    """
    lost_generation_mean: np.ndarray
    """By state, the mean MW of generation lost, over the scenarios that solved."""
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
    solved_loss_mean: np.ndarray
    """The mean loss over only those scenarios that solved in every state of the view."""
    solved_loss_deviation: np.ndarray
    """The standard deviation of the loss over the same scenarios."""
    other_events: tuple[str, ...] = field(default_factory=other_events)
    other_chance: np.ndarray = field(default_factory=_unknown)
    """By view, the chance of each of `other_events`: a broken limit of another kind, or lost load.

    Of these, `insecure` counts only `interface` and `voltage-change`, which are listed if the grid
    has such limits. `anything` is the chance of being insecure or of any of the events.
    """
    other_chance_by_state: np.ndarray = field(default_factory=_unknown)
    """The same chances for each state."""
    hunting_counts: np.ndarray | None = None
    """By state and regulator, how many solutions it hunts in. It is None unless some act."""
    quantiles: tuple[float, ...] = QUANTILES
    times: np.ndarray | None = None
    """By scenario, the text of its file's time column."""
    _store: Store = field(repr=False)
    _labels: dict[str, Any] = field(repr=False, default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.stored:
            raise NotKeptError(f"{name!r} was not stored. Ask for it with sweep(store=[{name!r}]).")
        return self._store.rows(name)

    def __repr__(self) -> str:
        value, low, high = self.insecure
        return (
            f"Risks(insecure in {value:.3%} of scenarios, 95% interval {low:.3%} to {high:.3%}; "
            f"{self.converged} of {self.samples} scenarios converged)"
        )

    @property
    def insecure(self) -> np.ndarray:
        """The chance that some state of a scenario breaks a limit or has no solution."""
        return self.insecure_chance[-1]

    @property
    def failures(self) -> dict[str, dict[str, int]]:
        """For each state in which a scenario failed, the count of each cause."""
        failures = {}
        for state, counts in zip(self.states, self.status_counts, strict=True):
            causes = {
                status.label: int(counts[status])
                for status in Status
                if status != Status.CONVERGED and counts[status]
            }
            if causes:
                failures[state] = causes
        return failures

    def summary(self) -> dict[str, Any]:
        """What `tdopf sweep --json` prints.

        - `insecure`: That chance, and the two ends of its interval. `other_chances` has the same
          for each of `other_events`.
        - `samples`, `converged`, `failed`: Counts of scenarios. `failures` has them by state and
          cause.
        - `states`, and by state `lost_load_mean` and `lost_generation_mean`.
        - `intact`, `any`: The chances by element and the `quantiles`, in the intact network and in
          each scenario's worst state.
        - `islanding`, `no_slack`: The outages that `all` and `all-gens` left out.
        """
        same = (
            "insecure",
            "samples",
            "converged",
            "failures",
            "states",
            "islanding",
            "no_slack",
            "lost_load_mean",
            "lost_generation_mean",
            "quantiles",
            "solver_path",
        )
        by_view = [
            name for name, (dimensions, _) in ARRAYS.items() if dimensions.startswith("view")
        ]
        summary = {name: getattr(self, name) for name in same}
        summary |= self._labels
        if origins := self._store.settings.get(ORIGINS):
            summary[ORIGINS] = origins
        summary["failed"] = self.samples - self.converged
        summary["other_chances"] = dict(zip(self.other_events, self.other_chance[-1], strict=True))
        for index, view in enumerate(self.views):
            summary[view] = {name: getattr(self, name)[index] for name in by_view}
        return strict(summary)

    def _variables(self) -> dict[str, Variable]:
        """The variables that a finished result file gains."""
        variables = labels(
            view=self.views,
            quantile=self.quantiles,
            estimate=("value", "low", "high"),
            status_name=[status.label for status in Status],
        )
        if self.hunting_counts is not None:
            variables["hunting_counts"] = Variable("state regulator", "1", self.hunting_counts)
        for name, (dimensions, unit) in (ARRAYS | OTHER_ARRAYS).items():
            variables[name] = Variable(dimensions, unit, getattr(self, name))
        variables["converged"] = Variable("", "1", self.converged)
        return variables | time_variables(self.times, complete=True)
