"""The actions of many scenarios, as one table with a line for each change."""

from typing import Any

import numpy as np

from tdopf_jax._opf.corrective.actions import Actions, described
from tdopf_jax._opf.formulation import Formulation

_COLUMNS = 5


def numbered_actions(scenario: int, actions: Actions | None) -> np.ndarray:
    if actions is None:
        return np.zeros((0, _COLUMNS))
    own = actions.outage, actions.lever, actions.row, actions.change
    return np.column_stack([np.full(len(actions.change), scenario), *own])


def describe_actions(problem: Formulation, numbered: np.ndarray) -> list[dict[str, Any]]:
    table = numbered.reshape(-1, _COLUMNS)
    table = table[np.argsort(table[:, 0], kind="stable")]
    scenario, outage, lever, row = table[:, :-1].astype(int).T
    entries = described(problem, Actions(outage, lever, row, table[:, -1]))
    return [{"scenario": k, **each} for k, each in zip(scenario.tolist(), entries, strict=True)]
