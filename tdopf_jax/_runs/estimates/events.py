"""The events whose chances a sweep estimates."""

from collections.abc import Collection

from tdopf_jax._limits import KINDS, OUTAGE_LIMITS

LIMITS = {"overload": "flow", "overheat": "temperature", "voltage": "vm"}
"""The kinds of limit that have a chance for each element, by the names of those chances."""


def other_words(kinds: Collection[str]) -> tuple[str, ...]:
    """The names of the limits that have one chance for all their elements together.

    `kinds` are the study's kinds of limit. A limit that makes a scenario insecure is listed only if
    the study has it.
    """
    return tuple(
        word
        for word, kind in OUTAGE_LIMITS.items()
        if kind not in LIMITS.values() and (kind in kinds or not KINDS[kind].makes_insecure)
    )


def other_events(kinds: Collection[str] = ()) -> tuple[str, ...]:
    """The events whose chances are given beside the chance of being insecure.

    The last, `anything`, is being insecure or having any of the other events.
    """
    return (*other_words(kinds), "lost_load", "anything")


def makes_insecure(event: str) -> bool:
    """Whether one of the `other_events` also counts toward the chance of being insecure."""
    return event in OUTAGE_LIMITS and KINDS[OUTAGE_LIMITS[event]].makes_insecure
