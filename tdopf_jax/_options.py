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
    help: str
    choices: Collection[str] = ()
    metavar: str | None = None
    key: str | None = None
    """Its key under a study file's `[limits]`. A `Study` has its value under the field's name."""
    usual: Any = None
    """What holds if neither the caller nor the study gives a value."""
    stored: bool = False
    """Whether it is among a result file's settings, which a resume must match."""
    typed_as: Any = None
    """The type of the flag, where Python takes more."""


def option(help: str, default: Any = None, **details: Any) -> Any:
    declared = Option(help, **{"usual": default} | details)
    return dataclasses.field(default=default, metadata={"option": declared})


@dataclass(frozen=True, kw_only=True)
class Options:
    @classmethod
    def declared(cls) -> dict[str, Option]:
        fields = dataclasses.fields(cls)
        return {each.name: each.metadata["option"] for each in fields if each.metadata}

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From a public function's arguments, which must be spelt out to stay its interface."""
        names = [each.name for each in dataclasses.fields(cls)]
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def or_from(self, study: object) -> Self:
        """With the study's value for each option that was left out and that a study can have."""
        left_out = [
            name
            for name, declared in self.declared().items()
            if declared.key and getattr(self, name) is None
        ]
        return dataclasses.replace(self, **{name: getattr(study, name) for name in left_out})

    @classmethod
    def settings_of(cls, holder: object) -> dict[str, Any]:
        """From an object with attributes of the same names."""
        stored = [name for name, each in cls.declared().items() if each.stored]
        return {name: np.asarray(getattr(holder, name)).tolist() for name in stored}
