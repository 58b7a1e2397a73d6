"""A study file's `[[outage_rates]]`."""

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.study_file.section import Section
from tdopf_jax._topology import Topology


def read_outage_rates(top: Section, topology: Topology) -> dict[str, np.ndarray]:
    """The study's fields for them. A later table replaces an earlier one's rates."""
    by_branch = np.zeros(topology.n_branch)
    by_gen = np.zeros(topology.n_gen)
    for entry in top.tables("outage_rates", ("branch", "gen", "rate")):
        entry.require("rate")
        rate = entry.number("rate") or 0.0
        if "branch" not in entry and "gen" not in entry:
            entry.fault('name a branch or a gen: one, a list, or "all".')
        for name in entry.listed("branch"):
            by_branch[slice(None) if _is_all(name) else entry.named_branch(name, topology)] = rate
        for name in entry.listed("gen"):
            row = topology._gen_rows.get(str(name).lower().removeprefix("gen:"))
            if _is_all(name) or row is not None:
                by_gen[slice(None) if row is None else row] = rate
            else:
                entry.fault(f"there is no generator {quoted(name)}. They go by their rows, from 1.")
    rates = {"branch_outage_rate": by_branch, "gen_outage_rate": by_gen}
    return {name: each for name, each in rates.items() if each.any()}


def _is_all(name: object) -> bool:
    return str(name).strip().lower() == "all"
