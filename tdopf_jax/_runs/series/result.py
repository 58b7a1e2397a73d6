"""What `opf_series` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdopf_jax._errors import NotKeptError, nearest
from tdopf_jax._opf.ipm.status import OpfStatus
from tdopf_jax._runs.storage.store import Store
from tdopf_jax._strict_json import strict


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Series:
    """What `opf_series` returns. Its arrays are by scenario, and NaN where there is no dispatch.

    `series[name]` reads any of `names`, such as `price_p`, `gen_p` or `shadow_temperature`.
    """

    times: np.ndarray | None
    """The text of the file's time column, if it has one."""
    cost: np.ndarray
    """The cost of generation, in $/h."""
    objective: np.ndarray
    """What was minimised, plus any priced violations."""
    feasible: np.ndarray
    status: np.ndarray
    """How each optimisation ended, as the number of an `OpfStatus`."""
    names: tuple[str, ...]
    solved: int
    """How many scenarios this process solved."""
    seconds: float
    """How long this process took over them, compilation included."""
    _findings: dict[str, Any] = field(repr=False)
    _store: Store = field(repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise NotKeptError(f"A series has no array {name!r}. {nearest(name, self.names)}")
        return self._store.rows(name)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __repr__(self) -> str:
        return f"Series({np.count_nonzero(self.feasible)} of {len(self.cost)} scenarios feasible)"

    def summary(self) -> dict[str, Any]:
        """What `tdopf opf --json` prints for a series.

        - `times`, `cost`, `objective`, `feasible`, `status`: By scenario.
        - `least_price_p`, `most_price_p`: By bus.
        - `binding`, `not_secured`: Each limit that binds and each outage that is dropped, with the
          number of scenarios. `scenarios_not_secured` counts those that drop any.
        - `faults`: For each infeasible scenario that did not stall, its largest fault, how many
          there are, and as `short_p` the MW that are lacking. A surplus is negative.
        - `scenarios_losing_load`, `most_lost_load`: How often load is cut off, and the most MW.
        - `actions`: As in `Optimum.summary`, each with its `scenario`.
        - `over_static_ratings`: With gridded weather, what the temperature limits save in the cost
          of generation, and as `mean_penalty_saving` in priced violations.
        - `totals`: If the times are evenly spaced, the `hours` that have a dispatch, with their
          `cost` and `penalties` in $, and the MWh `curtailed`, of `loss` and of `load`.
        - `insecure`: With times, each scenario whose dispatch is not secure, with its worst limit
          and that limit's `state`. The `kind` is null for a state that has no power flow.
        - `stores`: For each, the MWh `charged` and `discharged`, and those that it `ends_with`.
        - `risk`: The `stated` one and each verdict's `samples`, and by scenario its `chance`, its
          `meets_risk` and its `price_of_safety`.
        - `weather_origins`: If files gave any weather, where each field came from.
        """
        status = [OpfStatus(code).label for code in self.status]
        same = {name: getattr(self, name) for name in ("times", "cost", "objective", "feasible")}
        return strict({"samples": len(status), **same, "status": status, **self._findings})
