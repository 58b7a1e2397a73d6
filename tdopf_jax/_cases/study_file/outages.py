"""A study file's outages: the list `outages`, and the named `[[contingencies]]`."""

from collections.abc import Sequence

from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.study_file.section import Section
from tdopf_jax._errors import InputError
from tdopf_jax._security.names import is_set, parse_outage, with_known_names
from tdopf_jax._topology import Topology


def read_outages(
    top: Section, topology: Topology, of_case: Sequence[str]
) -> tuple[str, ...] | None:
    """The study's outages, or None if the file says nothing of them.

    Those in `outages` come first, and then the named contingencies, in the form `north=1-2+1-3`.
    `of_case` is the case's own list. `outages` may name its entries by label, and without `outages`
    it is used whole.
    """
    if "outages" not in top and "contingencies" not in top:
        return None
    named = _contingencies(top, topology)
    if "outages" not in top:
        return (*of_case, *named)
    place = Section("outages", {}, (), top.problems)
    listed = [str(name) for name in with_known_names(_texts(place, top.listed("outages")), named)]
    defined = [str(name) for name in with_known_names(listed, of_case)]
    known = {*named, *set(defined) - set(listed)}
    listed = defined
    listed = [name if name in known else _hyphenated(name) for name in listed]
    for name in listed:
        if name not in named:
            _check(place, name, topology, may_be_set=True)
    return (*listed, *(name for name in named if name not in listed))


def _contingencies(top: Section, topology: Topology) -> list[str]:
    """Each `[[contingencies]]` table in the form `name=element+element`."""
    found: dict[str, str] = {}
    for entry in top.tables("contingencies", ("name", "out")):
        entry.require("name", "out")
        name = entry.text("name")
        elements = [_hyphenated(each) for each in _texts(entry, entry.listed("out"))]
        if "out" in entry and not entry.listed("out"):
            entry.fault("out must name at least one element.")
        for element in elements:
            _check(entry, element, topology, may_be_set=False)
        if name is None:
            continue
        name = name.strip()
        if name in found:
            entry.fault(f"{quoted(name)} is the name of an earlier contingency.")
        elif not name or name.lower() == "intact" or _means_something_else(name, topology):
            entry.fault(f"name cannot be {quoted(name)}, which has a meaning of its own.")
        found[name] = f"{name}={'+'.join(elements)}"
    return list(found.values())


def _texts(section: Section, values: list[object]) -> list[str]:
    for value in values:
        if not isinstance(value, str):
            section.fault(f'name a branch in quotes, as "1-2", not {quoted(value)}.')
    return [value for value in values if isinstance(value, str)]


def _hyphenated(name: str) -> str:
    """The name with a hyphen in place of each en dash."""
    return name.replace("\u2013", "-")


def _check(section: Section, name: str, topology: Topology, may_be_set: bool) -> None:
    """Note a fault unless `name` is an outage, or with `may_be_set` a set such as "all"."""
    try:
        if not may_be_set and "=" in name:
            section.fault(f"{quoted(name)} is no element. Give the name as name.")
        elif not (may_be_set and is_set(name)):
            parse_outage(topology, name)
    except InputError as error:
        section.fault(str(error))


def _means_something_else(name: str, topology: Topology) -> bool:
    """Whether a contingency's name could be read as an outage or as a set of them."""
    try:
        return is_set(name) or bool(parse_outage(topology, name))
    except InputError:
        return False
