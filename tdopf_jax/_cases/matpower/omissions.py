"""Warnings of what a study has, and a MATPOWER case cannot say."""

import numpy as np

from tdopf_jax._cases.dispatch_data import fixed_power_factors
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.tables import CaseTables
from tdopf_jax._grid import LEAVES
from tdopf_jax._topology import Topology

_UNWRITTEN = {
    "rating_share": "planning margins: each rating is written with its margin taken off, and "
    "heating the written case would treat it as the conductor's own",
    "v_min_outage": "lower voltage limits after an outage, so they are left out",
    "v_max_outage": "upper voltage limits after an outage, so they are left out",
    "v_drop_max": "limits on a voltage's drop after an outage, so they are left out",
    "v_rise_max": "limits on a voltage's rise after an outage, so they are left out",
    "interface_rating_b": "rating B for an interface, so its normal limits hold after an outage",
    "interface_rating_c": "rating C for an interface, so its normal limits hold after an outage",
    "load_p_fixed": "fixed loads, so a scenario scales them all",
    "interface_monitored": "interfaces for the intact network alone, so all hold after an outage",
    "circuits": "parallel circuits: each row is written as one branch, which trips whole",
    "trip_group": "three-winding transformers: their legs are written as separate branches",
    "limits_mva": "choice of what each rating limits, so all are written alike",
    "rated_v_from": "rated voltage for a from end, so its rated current is at the bus's",
    "rated_v_to": "rated voltage for a to end, so its rated current is at the bus's",
    "monitored": "choice of branches to monitor, so every rating holds after an outage",
}
"""The leaves that MATPOWER has no place for, each with the end of "MATPOWER has no ..."."""


def warn_of_omissions(case: CaseTables, study: Study) -> None:
    """Names what the finished tables, `case`, have lost of the study."""
    _warn_of_names_and_terminals(case, study.grid.topology)
    _warn_of_couplings(case, study)
    if study.flow_limit != "terminal":
        announce(
            case.origin,
            "MATPOWER's case does not say what a rating limits. To read it as this study does, "
            f"give the flow limit {study.flow_limit!r}.",
        )
    for leaf, lost in _UNWRITTEN.items():
        if np.any(np.asarray(getattr(study.grid, leaf)) != LEAVES[leaf]["default"]):
            announce(case.origin, f"MATPOWER has no {lost}.")


def _warn_of_names_and_terminals(case: CaseTables, topology: Topology) -> None:
    if topology.branch_labels:
        announce(
            case.origin,
            "MATPOWER has no circuit ids, unit ids or three-winding transformers, so the written "
            "case's elements go by their rows, and each winding is a branch.",
        )
    if not (topology.dc_holds_from.all() and topology.dc_holds_to.all()):
        announce(
            case.origin,
            "MATPOWER's DC terminals all hold their voltages, so their MVAr follow the network in "
            "the written case.",
        )


def _warn_of_couplings(case: CaseTables, study: Study) -> None:
    """Warns where a dispatch of the written file would move units otherwise than the study's."""
    written = {each.gen for each in fixed_power_factors(case)}
    if lost := [c.gen + 1 for c in study.couplings if not (c.reactive and c.gen in written)]:
        announce(
            case.origin,
            f"generator {some(lost)} follows another, as the end of a DC line does, and is written "
            "as a plain generator. The flow is the same, but a dispatch of the file is not.",
        )
    if gained := written - {each.gen for each in study.couplings if each.reactive}:
        announce(
            case.origin,
            f"a dispatch of the file holds generator {some(np.array(sorted(gained)) + 1)} at a "
            "fixed power factor, since its limits are those of a dispatchable load.",
        )
    if study.flexible and study.tables is not None and len(case["PG"]) == len(study.tables["PG"]):
        announce(
            case.origin,
            f"{some([each.name for each in study.flexible])} is written at its set-point, so a "
            "dispatch of the file cannot move it.",
        )
