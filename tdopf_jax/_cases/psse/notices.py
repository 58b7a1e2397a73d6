"""The parts of a RAW file that are not modelled."""

from itertools import compress

import numpy as np

from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse.branches import BYPASSED, FIXED_IMPEDANCE, ratings_of
from tdopf_jax._cases.psse.case import RawCase


def announce_what_stays(case: RawCase) -> None:
    """Warns of what stays as it was saved, where PSS/E may be asked to adjust it."""
    counts = {
        "adjustable taps with an impedance correction that a dispatch does not follow": (
            case.transformers.corrected_taps
        ),
        "phase shifters that keep their angles": case.transformers.phase_shifters,
        "DC lines that keep their power": np.count_nonzero(case.dc.online),
        "switches in substations whose ratings are not checked": np.count_nonzero(
            ratings_of(case.raw["substation switch"]).any(axis=1)
        ),
    }
    if said := [f"{what}, {count}" for what, count in counts.items() if count]:
        announce(case.origin, f"it has {'; '.join(said)}.")


def left_out(case: RawCase) -> list[str]:
    """A phrase for each kind of equipment in service, or control in use, that is not modelled."""
    raw = case.raw
    grids = raw["multi-terminal DC"]
    facts = raw["FACTS"]
    links = raw["two-terminal DC"]
    is_series = facts.wholes("J") != 0
    is_modelled = np.isin(facts.wholes("MODE", 1), (0, BYPASSED, FIXED_IMPEDANCE))

    def of_running_link(field: str) -> np.ndarray:
        ends = [raw["two-terminal converter", end].numbers(field) != 0 for end in range(2)]
        return np.any(ends, axis=0) & case.dc.online[: len(links)]

    def quoted_names(kind: str) -> list[str]:
        return list(map(repr, raw[kind].texts("NAME")))

    in_service = [
        ("multi-terminal DC line", quoted_names(grids.kind), grids.wholes("MDC") != 0),
        ("series FACTS device", quoted_names(facts.kind), is_series & ~is_modelled),
        ("GNE device", quoted_names("GNE"), raw["GNE"].wholes("STATUS", 1) != 0),
        ("commutating capacitors of DC line", quoted_names(links.kind), of_running_link("XCAP")),
        ("separate measuring bus of DC line", quoted_names(links.kind), of_running_link("IC")),
        ("order at low voltage of DC line", list(map(repr, case.dc.name)), case.dc.leaves_order),
        (
            "induction machine, whose MVAr neither its record nor the saved voltages give, at bus",
            case.buses["I"][case.induction.bus].tolist(),
            np.isnan(case.induction_powers),
        ),
    ]
    phrases = [
        f"the {what} {some(compress(names, is_on))}"
        for what, names, is_on in in_service
        if is_on.any()
    ]
    if raw.solver_options.PHSHFT and case.transformers.phase_shifters:
        phrases.append("the control of its phase shifters, which PHSHFT turns on")
    if raw.solver_options.AREAIN and len(raw["area"]) > 1 and raw["area"].wholes("ISW").any():
        phrases.append("the control of its areas' interchange, which AREAIN turns on")
    return phrases
