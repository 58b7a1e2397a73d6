"""Checks the options that allow corrective actions, and makes a problem's `Remedies` of them."""

import numpy as np

from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._grid import Grid
from tdopf_jax._opf.controls import Layout
from tdopf_jax._opf.remedies import Remedies
from tdopf_jax._opf.settings import CorrectiveOptions
from tdopf_jax._physics.ranges import require_number
from tdopf_jax._security.tariff import steps_of


def remedies_for(
    options: CorrectiveOptions,
    grid: Grid,
    layout: Layout,
    own_rates: np.ndarray,
) -> Remedies | None:
    """The remedies that the options allow, or None if they allow no action.

    The caller must still call `Remedies.sized`, which works out how far each unit may ramp.
    """
    minutes = options.redispatch
    price = options.unserved_price
    require_number("redispatch", minutes)
    if options.switch_shunts and not layout.shunts:
        raise InputError(
            Argument("switch_shunts"),
            " needs controlled shunts, and there are none. A study file gives them as [[shunts]].",
        )
    if minutes is None and price is None and not options.switch_shunts:
        return None
    unserved = () if price is None else steps_of("unserved_price", price)
    if minutes:
        rates = _ramp_rates(layout, own_rates, options.ramp_rate)
    else:
        rates = np.zeros(grid.topology.n_gen)
    return Remedies(
        own_rates=rates,
        share=np.float64((options.ramp_rate or 0.0) / 100),
        minutes=None if minutes is None else float(minutes),
        switches_shunts=bool(options.switch_shunts),
        unserved=unserved,
    )


def _ramp_rates(layout: Layout, own: np.ndarray, percent: float | None) -> np.ndarray:
    """Each generator's own ramp rate in MW a minute.

    A unit that has none gets NaN if a `percent` of its `p_max` is to stand in, and otherwise 0.
    """
    movable = layout.rows["gen_p"]
    if percent is not None:
        return own
    lacking = movable[np.isnan(own[movable])]
    if len(lacking) and len(lacking) == len(movable):
        raise InputError(
            Argument("redispatch"),
            " needs ramp rates, and the case has none. Give ",
            Argument("ramp_rate"),
            ", in percent of Pmax a minute.",
        )
    if len(lacking):
        rows = ", ".join(str(row + 1) for row in lacking[:8])
        if len(lacking) > 8:
            rows += ", ..."
        warn(f"Generator {rows} has no ramp rate, and so does not move after an outage.")
    return np.nan_to_num(own, posinf=np.inf)
