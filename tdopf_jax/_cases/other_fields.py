"""The fields of a case that are not modelled. Any that may change an answer is named."""

from tdopf_jax._cases.problems import quoted, some
from tdopf_jax._cases.tables import CaseTables

RESULTS = (
    "order", "internal", "et", "success", "iterations", "f", "x", "mu", "om", "var", "lin", "nle",
    "nli", "nln", "qdc", "nlc", "cost", "raw",
)  # fmt: skip
"""The fields in which MATPOWER stores a solution or its own working data."""
_DESCRIPTIONS = ("areas", "gentype", "genfuel", "dcpol", "time_elapsed")
_LABEL_ENDINGS = ("name", "names", "sourceid", "source_id", "version", "comment", "comments")
_DC_GRID = ("dcbus", "dcconv", "dcbranch", "busdc", "convdc", "branchdc")
_DISPATCH_ONLY = {
    "A": "user constraints (A)",
    "N": "user costs (N)",
    "user_constraints": "user constraints (user_constraints)",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
}
_PARTS = {"A": ("l", "u", "z0", "zl", "zu"), "N": ("fparm", "H", "Cw")}
"""The further fields that belong to the user constraints `A` and the user costs `N`."""
_ELEMENTS = {
    "switch": "switches",
    "branch_currents": "current limits",
}


def _present(case: CaseTables) -> list[str]:
    return [name for name, value in case.others.items() if _holds_data(value)]


def _dc_grid(present: list[str]) -> list[str]:
    names = [name for name in _DC_GRID if name in present]
    return [f"a DC grid ({', '.join(names)})"] if names else []


def needed_by_a_dispatch(case: CaseTables) -> list[str]:
    """A phrase for each unmodelled part of the case that a dispatch would have to respect."""
    present = _present(case)
    phrases = [phrase for name, phrase in _DISPATCH_ONLY.items() if name in present]
    return phrases + _dc_grid(present)


def needed_by_a_flow(case: CaseTables) -> tuple[str, ...]:
    """A phrase for each unmodelled part of the case that could change a power flow or its verdict.

    An unknown field counts too, since it may hold equipment or limits.
    """
    present = _present(case)
    known = {
        "dcline",
        "dclinecost",
        "if",
        "storage",
        *RESULTS,
        *_DESCRIPTIONS,
        *_DC_GRID,
        *_DISPATCH_ONLY,
        *_ELEMENTS,
    }
    known |= {part for name, parts in _PARTS.items() if name in present for part in parts}
    unknown = [
        quoted(name)
        for name in present
        if name not in known and not str(name).lower().endswith(_LABEL_ENDINGS)
    ]
    phrases = [f"{elements} ({name})" for name, elements in _ELEMENTS.items() if name in present]
    phrases += _dc_grid(present)
    if unknown:
        phrases.append(f"the unknown field {some(unknown)}")
    return tuple(phrases)


def _holds_data(value: object) -> bool:
    """Whether a field has more than text, which only describes a case and changes no answer."""
    if isinstance(value, dict):
        return bool(value)
    if isinstance(value, list | tuple):
        return any(map(_holds_data, value))
    return not (value is None or isinstance(value, str) or 0 in getattr(value, "shape", ()))
