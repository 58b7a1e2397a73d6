"""What `solve` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tdopf_jax._errors import NotKeptError
from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid
from tdopf_jax._opf.controls import CONTROLLED_LEAVES
from tdopf_jax._opf.findings import Findings, further_units_summary
from tdopf_jax._opf.limit_table import LimitReport, LimitTable, strict_but_for_limits, with_entries
from tdopf_jax._opf.objectives import unit_of
from tdopf_jax._opf.objectives.units import LEAST_COST, weights_in
from tdopf_jax._opf.verdict import in_a_word
from tdopf_jax._runs.solve.worker import HISTORY_ROWS
from tdopf_jax._runs.storage.store import Store
from tdopf_jax._search.swarm import Progress


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The best point of a search: the cheapest feasible one, or else the least violating.

    Its verdict comes from a fresh power flow in each of `states`, the first of which is the intact
    network. `flows` has that leading axis, and `grid` is the network at the controls `x`.
    """

    x: np.ndarray
    names: tuple[str, ...]
    grid: Grid
    flows: Flow
    loading: np.ndarray
    """By state and branch, the MVA at the terminals, or the current, over the rating that holds in
    that state.
    """
    states: tuple[str, ...]
    cost: float
    objective: float
    """What was minimised, plus any priced violations. `cost` is always that of generation."""
    feasible: bool
    """As in `Optimum`."""
    max_violation: float
    """The largest excess in p.u., in `states` or after a named outage."""
    price_p: np.ndarray
    """The price of active power at each bus, in $/MWh. It is NaN unless the polish ended here."""
    price_q: np.ndarray
    """The price of reactive power at each bus, in $/MVArh. It is NaN in the same cases."""
    security_prices: dict[str, float]
    """For each outage that costs something, the $/h that 1 p.u. more room in its limits would save.
    """
    islanding: tuple[str, ...]
    no_slack: tuple[str, ...]
    not_secured: tuple[str, ...]
    """The outages that were given up: those of `all` that could not be secured, and priced ones
    with no power flow."""
    trial_costs: np.ndarray
    """The cost at each trial's final point, polished or not."""
    trial_objectives: np.ndarray
    """The objective at each trial's final point."""
    trial_violations: np.ndarray
    """The largest excess at each trial's final point."""
    swarm_costs: np.ndarray
    """The objective of each trial's answer before the polish."""
    swarm_violations: np.ndarray
    """The largest excess of each trial's answer before the polish."""
    swarm_outages: tuple[str, ...]
    """The outages that the swarm solved, which `swarm_violations` cover. With `all`, they are the
    working set.
    """
    solver_path: str
    power_flows: int
    """How many power flows the swarm solved in this process."""
    seconds: float
    """How long the swarm took in this process, compilation included."""
    _store: Store = field(repr=False)
    _limits: LimitTable
    _controls_at_limits: LimitTable
    _terms: dict[str, Any]
    """The summary's keys on the objective and the interfaces."""
    further_units: dict[int, str] = field(default_factory=dict)
    """As in `Problem`."""
    no_prices: str | None = None
    """Why some prices are NaN, if they are."""
    failed_states: dict[str, str] = field(default_factory=dict)
    """The states with no power flow, and why."""
    lost_load: dict[str, float] = field(default_factory=dict)
    """The MW of load that is cut off, for each state that loses some."""

    @cached_property
    def limits(self) -> tuple[LimitReport, ...]:
        """The limits that bind or are broken, the largest excess first."""
        return self._limits.reports()

    @cached_property
    def controls_at_limits(self) -> tuple[LimitReport, ...]:
        """The controls' own limits that bind or are broken, the largest excess first."""
        return self._controls_at_limits.reports()

    @property
    def loss(self) -> float:
        """The loss of the intact network, in MW."""
        return float(np.asarray(self.flows.loss)[0])

    @property
    def binding_outages(self) -> tuple[str, ...]:
        """The outages after which a limit binds or is broken."""
        return self._findings.binding_outages(self.states)

    @property
    def _findings(self) -> Findings:
        return Findings(
            limits=self._limits,
            controls_at_limits=self._controls_at_limits,
            security_prices=self.security_prices,
            failed_states=self.failed_states,
            lost_load=self.lost_load,
        )

    @property
    def history(self) -> Progress:
        """`fitness`, `cost` and `violation` of the fittest point, by (trial, iteration).

        The `cost` is the objective.
        """
        try:
            return Progress(*map(self._store.rows, HISTORY_ROWS))  # type: ignore[arg-type]
        except KeyError:
            message = "The history was not kept. Solve with keep_history=True, or with out."
            raise NotKeptError(message) from None

    def __repr__(self) -> str:
        verdict = in_a_word(self.feasible, self.max_violation)
        dropped = {
            "not secured": self.not_secured,
            "islanding": self.islanding,
            "with no slack": self.no_slack,
        }
        if counts := [f"{len(names)} {why}" for why, names in dropped.items() if names]:
            verdict += f" with outages dropped ({', '.join(counts)})"
        if self.lost_load:
            verdict += f", losing up to {max(self.lost_load.values()):g} MW of load"
        figures = f"{self.cost:.4f} $/h"
        if (weights := weights_in(self._terms)) != LEAST_COST:
            figures = f"objective {unit_of(weights).amount(self.objective)}, cost {figures}"
        return f"Solution({verdict}, {figures})"

    def summary(self) -> dict[str, Any]:
        """What `tdopf solve --json` prints.

        It has the keys of `Optimum.summary`, but for those on how the method ended. The prices are
        null unless the answer was polished.

        - `trial_costs`, `trial_objectives`, `trial_violations`: Of each trial's final point, which
          is polished if it was among the best.
        - `swarm_costs`, `swarm_violations`: Of each trial's answer before the polish, over the
          `swarm_outages`, which the swarm carried. This cost is the objective, as in
          `trial_objectives`.
        """
        same = (
            "cost",
            "objective",
            "price_p",
            "price_q",
            "loss",
            "feasible",
            "max_violation",
            "no_prices",
            "islanding",
            "no_slack",
            "not_secured",
            "trial_costs",
            "trial_objectives",
            "trial_violations",
            "swarm_costs",
            "swarm_violations",
            "swarm_outages",
            "solver_path",
        )
        summary = {name: getattr(self, name) for name in same}
        summary["controls"] = {leaf: getattr(self.grid, leaf) for leaf in CONTROLLED_LEAVES}
        summary["x"] = dict(zip(self.names, self.x, strict=True))
        summary["outages"] = self.states[1:]
        summary |= self._terms
        summary |= self._findings.summary(self.states)
        summary |= self.grid.topology._labels
        summary |= further_units_summary(self.further_units)
        return with_entries(strict_but_for_limits(summary))
