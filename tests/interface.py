"""The names that the manual shows, as data. `python -m tests.interface` records any new ones."""

import dataclasses
import enum
import inspect
import json
import re

import typer

import tdopf_jax as td
from tdopf_jax._cli import app
from tests.places import EXAMPLES, REFERENCE, ROOT

RECORD = REFERENCE / "interface.json"
WORD = r"-*\w[\w-]*"


def _parameters(name, function):
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = position if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name
        yield (
            f"{name}({p.name})",
            f"{place}, " + ("required" if p.default is p.empty else repr(p.default)),
        )


def _members(name, cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [
        key
        for base in cls.__mro__
        if base.__module__.startswith("tdopf_jax")
        for key in [*vars(base), *inspect.get_annotations(base)]
    ]
    for key in sorted({key for key in fields + own if not key.startswith("_")}):
        member = getattr(cls, key, None)
        yield f"{name}.{key}", member.value if isinstance(member, enum.Enum) else "member"
        if inspect.isfunction(member):
            yield from _parameters(f"{name}.{key}", member)


def current():
    built_by_users = (
        "Control",
        "Costs",
        "Grid",
        "Ieee738",
        "Problem",
        "RatedRise",
        "Search",
        "Study",
        "Topology",
    )
    found = {}
    for name in td.__all__:
        value, found[name] = getattr(td, name), "name"
        if inspect.isclass(value):
            found |= dict(_members(name, value))
        if not inspect.isclass(value) or name in built_by_users:
            found |= dict(_parameters(name, value))
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for spelling in option.opts + option.secondary_opts:
                found[f"tdopf {name} {spelling}"] = (
                    "required" if option.required else repr(option.default)
                )
    return found


def shown(interface):
    """The entries whose every word is in the manual's code, or in its examples."""
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    code = [path.read_text(encoding="utf-8") for path in EXAMPLES.glob("*.py")]
    for page in pages:
        code += re.findall(r"```.*?```|`[^`]+`", page.read_text(encoding="utf-8"), re.S)
    words = set(re.findall(WORD, " ".join(code))) | {"self"}
    return {key: kept for key, kept in interface.items() if words >= set(re.findall(WORD, key))}


def recorded():
    return json.loads(RECORD.read_text()) if RECORD.exists() else {}


if __name__ == "__main__":
    RECORD.write_text(json.dumps(shown(current()) | recorded(), indent=0, sort_keys=True) + "\n")
