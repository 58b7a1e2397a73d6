"""Contingencies as values and by name, the limits of a state, and the screen."""

from tdopf_jax._security.contingency import INTACT, Contingency, contingencies, without
from tdopf_jax._security.limits import is_rated, loading
from tdopf_jax._security.names import Outage, Outages, as_list, asks_for_all
from tdopf_jax._security.screening import Screening, screen
from tdopf_jax._security.selection import select_outages

__all__ = [
    "INTACT",
    "Contingency",
    "Outage",
    "Outages",
    "Screening",
    "as_list",
    "asks_for_all",
    "contingencies",
    "is_rated",
    "loading",
    "screen",
    "select_outages",
    "without",
]
