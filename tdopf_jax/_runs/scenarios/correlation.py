"""Normal errors that are alike over a distance, or within an area, at a cost in proportion to them.

Independent draws lie on a square lattice over the map. An error is a mean of the draws round its
place, with Gaussian weights, so two errors at a distance d have the correlation exp(-(d / L)²).
"""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._cases.problems import some
from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._pytree import STATIC, pytree
from tdopf_jax._runs.scenarios.random import normal
from tdopf_jax._topology import Topology
from tdopf_jax._weather import sphere

_SPACING = 0.6
"""The lattice's, as a share of the correlation length. Correlations are then right to 0.01."""
_REACH = np.arange(-2, 3)
"""The steps from the nearest point of the lattice, each way, within which draws count."""


@pytree
@dataclass(frozen=True, eq=False)
class Errors:
    """Standard normal errors, each of which is a weighted sum of a few independent draws."""

    draw: np.ndarray
    weight: np.ndarray
    """Both are (term, error)."""
    draws: int = field(metadata=STATIC)

    @classmethod
    def by_group(cls, groups: np.ndarray) -> "Errors":
        """Those with the same label are equal, and the others are independent."""
        labels, draw = np.unique(groups, return_inverse=True)
        return cls(draw[None].astype(np.int32), np.ones((1, len(draw)), np.float32), len(labels))

    @classmethod
    def by_distance(cls, places: np.ndarray, length: float) -> "Errors":
        """`places` are (error, 2), and in the same unit as the correlation `length`."""
        steps = np.stack(np.meshgrid(_REACH, _REACH), axis=-1).reshape(-1, 1, 2)
        in_steps = places / (_SPACING * length)
        points = np.round(in_steps) + steps
        weight = np.exp(-2 * _SPACING**2 * ((points - in_steps) ** 2).sum(axis=-1))
        weight /= np.linalg.norm(weight, axis=0)
        used, draw = np.unique(points[..., 0] + 1j * points[..., 1], return_inverse=True)
        draw = draw.reshape(weight.shape)
        return cls(draw.astype(np.int32), weight.astype(np.float32), len(used))

    def mixed_with(self, other: "Errors", share: float) -> "Errors":
        """The `other` errors make up this share of the variance."""
        weights = [(1 - share) ** 0.5 * self.weight, share**0.5 * other.weight]
        draw = np.vstack([self.draw, self.draws + other.draw])
        return Errors(draw, np.vstack(weights), self.draws + other.draws)

    def drawn(self, key: Array) -> Array:
        noise = normal(key, self.draws)
        terms = noise.at[self.draw].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.sum(self.weight * terms, axis=0).astype(float)


class Correlation:
    """How alike a network's errors are, at different places."""

    def __init__(self, topology: Topology, length: float | None, in_area: float) -> None:
        self._topology = topology
        self._length = length
        self._in_area = in_area
        self._places = np.zeros((0, 2)) if length is None else _bus_places(topology)

    def at_buses(self, buses: np.ndarray) -> Errors:
        """Of some loads or units. By default they are independent."""
        errors = Errors.by_group(np.arange(len(buses)))
        if self._length is not None:
            errors = Errors.by_distance(self._places[buses], self._length)
        if not self._in_area:
            return errors
        areas = self._topology._regions("area")[buses]
        return errors.mixed_with(Errors.by_group(areas), self._in_area)

    def of_weather(self) -> Errors:
        """By branch, at its middle. By default, one error holds for the whole network."""
        if self._length is None:
            return Errors.by_group(np.zeros(1))
        ends = self._places[self._topology.from_bus], self._places[self._topology.to_bus]
        return Errors.by_distance(np.mean(ends, axis=0), self._length)


def _bus_places(topology: Topology) -> np.ndarray:
    """By bus, the km east and north of the network's middle, on an equidistant map."""
    if not topology._has_places:
        raise InputError(
            Argument("correlation_length"),
            " needs the buses' places: give coordinates in a study file, or else use ",
            Argument("area_correlation"),
            ".",
        )
    nearest = _nearest_with_a_place(topology)
    places = sphere.unit_vectors(topology.latitude[nearest], topology.longitude[nearest])
    middle = sphere.normalised(places.mean(axis=0))
    east = sphere.eastward(middle)
    direction = sphere.normalised(places @ np.column_stack([east, np.cross(middle, east)]))
    return direction * sphere.metres_between(places, middle)[:, None] / 1e3


def _nearest_with_a_place(topology: Topology) -> np.ndarray:
    """By bus, itself or else the bus with coordinates that is the fewest branches away."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    has_place = np.isfinite(topology.latitude)
    ends = topology.from_bus.astype(np.int32), topology.to_bus.astype(np.int32)
    graph = coo_array((np.ones(topology.n_branch), ends), shape=(topology.n_bus,) * 2)
    _, _, nearest = csgraph.dijkstra(
        graph,
        directed=False,
        indices=np.flatnonzero(has_place),
        return_predecessors=True,
        unweighted=True,
        min_only=True,
    )
    if (is_lost := (nearest < 0) & topology._live_bus).any():
        buses = some(topology.bus_number[is_lost])
        raise InputError(Argument("correlation_length"), f" needs coordinates for bus {buses}.")
    if (lacks := ~has_place & topology._live_bus).any():
        warn(
            f"Bus {some(topology.bus_number[lacks])} has no coordinates, so its errors are those "
            "of the nearest bus that has."
        )
    return np.where(nearest < 0, has_place.argmax(), nearest)
