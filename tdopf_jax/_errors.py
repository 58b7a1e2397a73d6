"""What the package raises and warns with."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, an option or an argument cannot be used. The message says which, and why."""


class NotKeptError(InputError, KeyError):
    """A result was asked for an array that its run was told not to keep."""

    __str__ = ValueError.__str__  # a KeyError would put the message in quotes


class LostSchedulerError(ConnectionError):
    """The Dask scheduler went away during a run."""


class ModelWarning(UserWarning):
    """The input was repaired or partly ignored, or the slower solver path is in use."""


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word closest to a misspelt one, or else all of them."""
    choices = list(known)
    close = get_close_matches(word.lower(), choices, n=1, cutoff=0.6)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(choices)}."


def require_choice(name: str, value: str, known: Iterable[str]) -> None:
    choices = list(known)
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {nearest(str(value), choices)}")
