"""Which branches the weather misses, and why."""

import numpy as np

from tdopf_jax._cases.geography.checks import swapped
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._errors import InputError
from tdopf_jax._pytree import Numbers
from tdopf_jax._topology import Topology
from tdopf_jax._weather.cells import Cells
from tdopf_jax._weather.spans import Spans, spans_of
from tdopf_jax._weather.sphere import route_lengths


def announce_left_out(
    topology: Topology, resistance: Numbers, spans: Spans, cells: Cells | None
) -> None:
    """Warn of the branches with resistance that have no spans. It is an error if none has any."""
    if not len(spans.row):
        fits_swapped = cells is not None and len(spans_of(swapped(topology), cells, False).row)
        hint = " It would with latitude and longitude swapped." if fits_swapped else ""
        raise InputError(f"No branch lies within the weather's grid.{hint}")
    lacking = (np.asarray(resistance) > 0) & ~np.isin(np.arange(topology.n_branch), spans.rows)
    has_place = np.isfinite(route_lengths(topology))
    for rows, why in (
        (lacking & has_place, "is not wholly within its grid"),
        (lacking & ~has_place, "has a bus with no place"),
    ):
        if rows.any():
            announce(
                "The weather",
                f"branch {some(topology.branch_names[k] for k in np.flatnonzero(rows))} {why} "
                f"({rows.sum()} in all). Such a branch keeps the study's own weather, and is "
                "not rated.",
            )
