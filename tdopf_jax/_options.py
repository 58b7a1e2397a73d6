"""Options that are declared once, for a command's flag, a study file's key and a stored setting.

A group of options is a frozen dataclass whose fields are made by `option`. A flag is the field's
name, with hyphens.
"""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Option:
    """The declaration of one option: its help text, and where its value may come from."""

    help: str
    choices: Collection[str] = ()
    metavar: str | None = None
    key: str | None = None
    """Its key in a study file. A `Study` has its value under the field's name."""
    usual: Any = None
    """What holds if neither the caller nor the study gives a value."""
    stored: bool = False
    """Whether it is among a result file's settings, which a resume must match."""
    typed_as: Any = None
    """The type of the flag, where the Python argument accepts more types than a flag can."""


def option(help: str, default: Any = None, **details: Any) -> Any:
    """A dataclass field for an option. The `details` are the other fields of `Option`."""
    details.setdefault("usual", default)
    declared = Option(help, **details)
    return dataclasses.field(default=default, metadata={"option": declared})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base class of every group of options."""

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """The declaration of each field that `option` made, by name."""
        fields = dataclasses.fields(cls)
        return {each.name: each.metadata["option"] for each in fields if each.metadata}

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The group, filled from those of the `arguments` that have its fields' names.

        Public functions pass their `locals()`, since their signatures must list every option.
        """
        names = [each.name for each in dataclasses.fields(cls)]
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def or_from(self, study: object) -> Self:
        """A copy in which the options that were left out take the study's values, if it has any."""
        left_out = [
            name
            for name, declared in self.declared().items()
            if declared.key and getattr(self, name) is None
        ]
        return dataclasses.replace(self, **{name: getattr(study, name) for name in left_out})

    @classmethod
    def settings_of(cls, holder: object) -> dict[str, Any]:
        """The options that a result file stores, read from the `holder`'s attributes."""
        stored = [name for name, each in cls.declared().items() if each.stored]
        return {name: np.asarray(getattr(holder, name)).tolist() for name in stored}
