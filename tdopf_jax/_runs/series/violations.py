"""What makes a scenario insecure, although it has a dispatch: its worst limit, and the outage."""

from typing import Any

import numpy as np

from tdopf_jax._limits import KINDS, element_name, unit_scale
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.margins import Margins

_KINDS = tuple(KINDS)
_NO_FLOW = -1
"""In place of a kind, for a state that has no power flow."""
NONE = np.zeros((0, 5))


def worst_violation(scenario: int, found: Margins) -> np.ndarray:
    """A table with one row, or none if every limit holds.

    Its columns are the scenario, the state, the kind, the element's row and the excess in p.u.
    """
    found = found.covering(found.problem.states.after_outages)
    if len(found.unsolved):
        return np.array([[scenario, found.unsolved[0], _NO_FLOW, 0, np.inf]])
    near = found.near
    if near.excess.max(initial=0.0) <= FEASIBLE:
        return NONE
    worst = near.excess.argmax()
    limit = near.limits
    return np.array(
        [[scenario, limit.state[worst], limit.kind[worst], limit.row[worst], near.excess[worst]]]
    )


def describe_violations(problem: Formulation, table: np.ndarray) -> list[dict[str, Any]]:
    """Those rows as entries of the JSON summary, in the scenarios' order."""
    topology = problem.grid.topology
    names = problem.state_names
    entries = []
    for scenario, state, kind_number, row, excess in sorted(table.tolist()):
        entry = {"scenario": int(scenario), "state": names[int(state)], "kind": None}
        if kind_number != _NO_FLOW:
            kind = _KINDS[int(kind_number)]
            entry |= {
                "kind": kind,
                "element": element_name(topology, kind, int(row)),
                "amount": excess * unit_scale(topology, kind),
                "unit": KINDS[kind].unit,
            }
        entries.append(entry)
    return entries
