"""The multipliers of an optimum as prices, and why a bus may have none."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._pytree import AnyArray, arrays_for


class Prices(NamedTuple):
    price_p: AnyArray
    price_q: AnyArray
    shadow_prices: Mapping[str, AnyArray]
    """By kind of limit, (place, row), in $/h for a p.u."""
    states: np.ndarray
    """Each place's state."""

    def of(self, kind: str, state: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The prices of some limits of one kind. A state may have several places, or none."""
        states, place = np.unique(self.states, return_inverse=True)
        by_place = np.asarray(self.shadow_prices[kind])
        by_state = np.zeros((len(states), by_place.shape[1]))
        np.add.at(by_state, place, by_place)
        own = np.minimum(np.searchsorted(states, state), len(states) - 1)
        return np.where(states[own] == state, by_state[own, row], 0.0)


def nodal_prices(local: LocalOptimum) -> tuple[AnyArray, AnyArray]:
    """By bus, for a MW and for a MVAr of load in every state."""
    xp = arrays_for(local)
    return (
        xp.where(local.has_price_p, local.price_p.sum(axis=0), np.nan),
        xp.where(local.has_price_q, local.price_q.sum(axis=0), np.nan),
    )


def why_no_prices(problem: Formulation, price_p: AnyArray, is_optimum: bool) -> str | None:
    """A sentence, if a bus in service has no price."""
    topology = problem.grid.topology
    lacking = np.isnan(price_p) & topology._live_bus
    if not lacking.any():
        return None
    if problem.objective.function is not None:
        return "There are no nodal prices, since a function of your own is not polished."
    if not is_optimum:
        return "There are no nodal prices, since the answer is not known to be a local optimum."
    is_supplied = np.isin(np.arange(topology.n_bus), problem.supplied_buses)
    reasons = (
        (~is_supplied, "Nothing in service joins it to a supply."),
        (
            is_supplied,
            "An outage leaves the units there with no load, so no dispatch could serve less.",
        ),
    )
    return " ".join(
        f"There is no price at bus {', '.join(map(str, buses[:8]))}. {reason}"
        for applies, reason in reasons
        if len(buses := topology.bus_number[lacking & applies])
    )
