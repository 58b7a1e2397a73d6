"""`conductor = "auto"`: the steel-cored conductor and the bundle that best explain a line's data.

The rating counts most. It is taken as the current at the line's temperature limit, in the weather
that makers rate conductors in. The resistance per kilometre decides between choices that fit the
rating, and the voltage says which bundles are usual.
"""

import csv
import io
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._cases.study_file.conductors import standard_conductors
from tdopf_jax._grid import Grid
from tdopf_jax._physics import weather
from tdopf_jax._physics.thermal import ALUMINIUM_T_F
from tdopf_jax._topology import Topology
from tdopf_jax._weather.whole_line import USUAL_LIMIT

Estimates = Mapping[int, tuple[str, int]]
"""For each branch row, the conductor's name and the number of conductors in a phase."""

_KINDS = ("ACSR", "AL1/ST1A")
_MAKERS_WEATHER = {
    "wind_speed": 0.6096, "wind_angle": 90.0, "irradiance": 1033.0,
    "emissivity": 0.5, "absorptivity": 0.5, "elevation": 0.0,
}  # fmt: skip
_MAKERS_AIR = 25.0
_BUNDLES = np.array([1, 2, 3, 4, 6])
# From each of these voltages up, bundles from the fewest to the most are assumed to be usual.
_FROM_KV = np.array([0, 200, 300, 450, 700])
_FEWEST = np.array([1, 1, 2, 3, 4])
_MOST = np.array([1, 2, 4, 4, 6])
_RATING_SPREAD = 0.05
"""The error in the logarithm of a rating that counts as one unit of misfit."""
_RESISTANCE_SPREAD = 0.3
"""The same for a resistance. Each conductor more or fewer than is usual counts as two units."""
_NO_RATING = 1.5
"""A rating this many times that of the largest choice is a placeholder, such as 9999."""
_LINES_AT_ONCE = 2048


@jax.jit
def _net_cooling(diameter: Array, limit: Array) -> Array:
    """The Joule loss in W/m that holds a conductor at its `limit`, in the makers' weather."""
    model = {name: jnp.full_like(diameter, value) for name, value in _MAKERS_WEATHER.items()}
    one = jnp.ones_like(diameter)
    line = dict.fromkeys(weather.IEEE_738.parameters, one) | {
        "inertia": 0 * one,
        "ambient": _MAKERS_AIR * one,
    }
    parameters = line | weather.parameters(model | {"diameter": diameter}, one > 0)
    coefficients = weather.IEEE_738.prepare(parameters, one)
    return -weather.IEEE_738.net_heat(limit * one, 0 * one, coefficients)


def estimate(
    grid: Grid,
    rows: np.ndarray,
    length: np.ndarray,
    max_temperature: np.ndarray,
    bundle: np.ndarray,
) -> Estimates:
    """Choose a conductor and a bundle for each of the branch `rows`.

    A row is left out unless it has a base voltage, and a rating or a length. The other arrays are
    by branch, and NaN where nothing is known. A bundle counts a phase's conductors in all the
    circuits.
    """
    known = {name: each for name, each in standard_conductors().items() if each.kind in _KINDS}
    diameter, per_km, measured_at, t_f = np.array([each[:4] for each in known.values()]).T
    t_f = np.where(t_f > 0, t_f, ALUMINIUM_T_F)
    limits = np.where(np.isfinite(max_temperature), np.maximum(max_temperature, 50.0), USUAL_LIMIT)
    distinct, limit_index = np.unique(limits.round(), return_inverse=True)
    # These two are by limit and conductor. The resistances have a last row at the air temperature.
    ohms_at = per_km / (measured_at + t_f) * (np.append(distinct, _MAKERS_AIR)[:, None] + t_f)
    cooling = np.asarray(_net_cooling(diameter[None], distinct[:, None]))
    ampacity = np.sqrt(1e3 * cooling / ohms_at[:-1])

    topology = grid.topology
    circuits = np.asarray(grid.circuits)
    found = {}
    kv = np.asarray(grid.base_kv)[topology.to_bus]
    rows = rows[kv[rows] > 0]
    for first in range(0, len(rows), _LINES_AT_ONCE):
        lines = rows[first : first + _LINES_AT_ONCE]
        # Every choice is scored, in arrays of (line, bundle, conductor).
        is_bundle_free = np.isnan(bundle[lines, None])
        counts = np.where(is_bundle_free, circuits[lines, None] * _BUNDLES, bundle[lines, None])
        thermal_mva = np.asarray(grid.rating / grid.rating_share)[lines]
        rated_amperes = 1e3 * thermal_mva / (3**0.5 * kv[lines])
        ohms = np.asarray(grid.r)[lines] * kv[lines] ** 2 / topology.base_mva
        carried = counts[:, :, None] * ampacity[limit_index[lines], None]
        with np.errstate(divide="ignore", invalid="ignore"):
            is_rated = (rated_amperes > 0) & (rated_amperes < _NO_RATING * carried.max(axis=(1, 2)))
            rated_amperes = np.where(is_rated, rated_amperes, np.nan)
            by_rating = np.log(carried / rated_amperes[:, None, None]) / _RATING_SPREAD
            ohms_per_km = np.where(length[lines] > 0, 1e3 * ohms / length[lines], np.nan)
            resistance_ratio = ohms_at[-1] / counts[:, :, None] / ohms_per_km[:, None, None]
            by_resistance = np.log(resistance_ratio) / _RESISTANCE_SPREAD
        level = np.searchsorted(_FROM_KV, kv[lines], side="right")[:, None] - 1
        unusual = 2 * np.abs(_BUNDLES - np.clip(_BUNDLES, _FEWEST[level], _MOST[level]))
        # The logarithm stops a resistance that fits no conductor from overruling the rating.
        misfit = np.nan_to_num(by_rating**2) + np.nan_to_num(np.log1p(by_resistance**2))
        misfit += (unusual**2 * is_bundle_free)[:, :, None]
        best = misfit.reshape(len(lines), -1).argmin(axis=1)
        best_bundle, best_conductor = np.unravel_index(best, misfit.shape[1:])
        names = np.array(list(known))[best_conductor].tolist()
        has_data = np.isfinite(rated_amperes) | np.isfinite(ohms_per_km)
        for place in np.flatnonzero(has_data).tolist():
            found[int(lines[place])] = names[place], int(counts[place, best_bundle[place]])
    return found


def as_branch_file(topology: Topology, estimates: Estimates) -> str:
    """The estimates as the text of a CSV file that a study can name.

    Branches are given by row, since a spreadsheet would turn a name such as 1-2 into a date.
    """
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(("row", "conductor", "bundle", "note"))
    for row, (conductor, bundle) in estimates.items():
        writer.writerow((row + 1, conductor, bundle, f"estimated for {topology.branch_names[row]}"))
    return stream.getvalue()
