"""What a sweep gives the chances of."""

from tdopf_jax._security.kinds import OUTAGE_LIMITS

LIMITS = {"overload": "flow", "overheat": "temperature", "voltage": "vm"}
"""The kinds of limit that make a scenario insecure, by the names of their chances."""
OTHER_WORDS = tuple(word for word, kind in OUTAGE_LIMITS.items() if kind not in LIMITS.values())
OTHER_EVENTS = (*OTHER_WORDS, "lost_load", "anything")
"""Their chances stand beside that of being insecure. The last is that, or any of the others."""
