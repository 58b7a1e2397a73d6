"""Histograms, chances and quantiles, with their 95% intervals.

They rest on counts, which add up exactly whatever the order of the blocks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Z_95 = 1.959963984540054
"""The half-width of a normal distribution's 95% interval, in deviations."""
QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)

_OFFSET = 2.0**-4
"""This is added to a deviation's size before it is binned, so that bins near 0 have a width."""
_OCTAVES = 20
"""How many doublings of that sum the bins cover, on each side of 0."""
_NO_DEVIATION = 1e-6
"""A smaller deviation than this counts as 0."""
_MANTISSA_BITS = 23


class Bins:
    """Histogram bins for a deviation from a typical value, finest near 0.

    A bin's number is read off the leading bits of a float32: the deviation's size plus 1/16. Each
    doubling of that sum has 128 bins, or only 16 where there are so many histograms that their
    memory matters.
    """

    def __init__(self, histograms: int) -> None:
        bits = 7 if histograms <= 500 else 4
        self._shift = _MANTISSA_BITS - bits
        self._half = _OCTAVES << bits
        self._first = int(np.float32(_OFFSET).view(np.int32))
        self.count = 2 * self._half + 1  # the middle one has no width

    def index(self, deviation: Array) -> Array:
        """The bin of each deviation. One beyond the range goes in the outermost bin."""
        size = (jnp.abs(deviation) + _OFFSET).astype(jnp.float32)
        steps = (jax.lax.bitcast_convert_type(size, jnp.int32) - self._first) >> self._shift
        steps = jnp.clip(steps, 0, self._half - 1)
        signed = jnp.where(deviation < 0, -1 - steps, 1 + steps)
        return self._half + jnp.where(jnp.abs(deviation) < _NO_DEVIATION, 0, signed)

    def edges(self) -> np.ndarray:
        """The `count + 1` deviations that bound the bins, in rising order."""
        patterns = self._first + (np.arange(self._half + 1, dtype=np.int32) << self._shift)
        sizes = patterns.astype(np.int32).view(np.float32).astype(float) - _OFFSET
        return np.concatenate([-sizes[::-1], sizes])


def deviation_scale(typical: np.ndarray | Array) -> Array:
    """The factors by which deviations are multiplied before they are binned.

    `typical` has each branch's temperature and then the loss. Temperatures are binned in °C. The
    loss is binned in units of about 1/64 of its typical value, be that kilowatts or gigawatts.
    """
    loss = jnp.where(typical[-1] > _NO_DEVIATION, typical[-1], 64.0)
    return jnp.ones(len(typical)).at[-1].set(jnp.ldexp(1.0, 7 - jnp.frexp(loss)[1]))


def chance(events: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The share of the samples that had an event, and the ends of its 95% Wilson interval.

    The three lie along a new last axis. They are NaN where there is no sample.
    """
    n = np.where(samples > 0, samples, np.nan)
    share = events / n
    spread = Z_95**2 / n
    half_width = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    centre = share + spread / 2
    low = (centre - half_width) / (1 + spread)
    high = (centre + half_width) / (1 + spread)
    return np.stack([share, np.clip(low, 0, share), np.clip(high, share, 1)], axis=-1)


def bounded_chance(least: np.ndarray, most: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """`chance`, for a count of events that is known only to lie between `least` and `most`.

    The value and the high end come from `most`, and the low end from `least`.
    """
    found = chance(most, samples)
    found[..., 1] = chance(least, samples)[..., 1]
    return found


def samples_behind(estimate: np.ndarray) -> np.ndarray:
    """The count of samples for which `chance` gave this share and interval."""
    share, low, high = np.moveaxis(estimate, -1, 0)
    spread = (share**2 + (1 - share) ** 2) / (low * high + (1 - low) * (1 - high)) - 1
    return Z_95**2 / spread


def quantiles(counts: np.ndarray, edges: np.ndarray, samples: int) -> np.ndarray:
    """The `QUANTILES` of histograms (..., bin), as (..., quantile, 3): value, low end and high end.

    The interval comes from the binomial spread of a quantile's rank, and is widened to whole bins.

    Some of the `samples` may be in no bin, because they had no solution. They rank above all
    others, except for the low end, where they rank below. A quantile that falls among them is
    infinite.
    """
    # One search serves all histograms, laid end to end.
    cumulative = np.cumsum(counts)
    levels = np.array(QUANTILES)
    bins = counts.shape[-1]
    first = np.arange(0, counts.size, bins).reshape(*counts.shape[:-1], 1)
    earlier = cumulative[first] - counts[..., :1]
    known = cumulative[first + bins - 1] - earlier
    unknown = samples - known
    rank = levels * samples
    spread = Z_95 * np.sqrt(rank * (1 - levels))
    lowest = np.clip(rank - spread, 0.5, samples)
    middle = np.clip(rank, 0.5, samples)
    highest = np.clip(rank + spread + 1, 0.5, samples)

    def bin_of(ranks: np.ndarray) -> np.ndarray:
        place = np.searchsorted(cumulative, earlier + np.ceil(ranks).astype(int))
        return np.clip(place - first, 0, bins - 1)

    low = bin_of(lowest - unknown)
    centre = bin_of(middle)
    high = bin_of(highest)
    # The value is interpolated within its bin.
    beyond = cumulative[first + centre] - earlier - rank
    within = np.clip(1 - beyond / np.maximum(np.take_along_axis(counts, centre, -1), 1), 0, 1)
    estimate = edges[centre] + within * (edges[centre + 1] - edges[centre])
    return np.stack(
        [
            np.where(middle > known, np.inf, estimate),
            np.where(lowest > unknown, edges[low], -np.inf),
            np.where(highest > known, np.inf, edges[high + 1]),
        ],
        axis=-1,
    )
