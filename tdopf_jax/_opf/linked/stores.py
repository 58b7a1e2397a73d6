"""The stores in a linked dispatch: their rows in the programme, and their energy by its outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.nlp.model import Model, Rows
from tdopf_jax._opf.nlp.network import Network
from tdopf_jax._opf.nlp.table import ABSENT, Ids
from tdopf_jax._opf.storage import Storage
from tdopf_jax._opf.units import Units
from tdopf_jax._pytree import AnyArray, AnyNumber, arrays_for, concrete, with_fields

_ROOM = 0.1 * FEASIBLE
"""In p.u., by which a full or an empty store's range is widened. A barrier needs an inside."""
_ROUNDED_BELOW = 1e-2
"""The share of a converter's rating below which its MVA is rounded off, to be smooth at 0."""


class Stores(NamedTuple):
    """The fields of `Storage`, as arrays by store."""

    names: tuple[str, ...]
    bus: np.ndarray
    gen: np.ndarray
    """The generator row that stands for it, or -1 if it is injected at its bus."""
    energy: AnyArray
    power: AnyArray
    efficiency: AnyArray
    initial: AnyArray
    final: AnyArray
    min_energy: AnyArray
    charge_power: AnyArray
    discharge_efficiency: AnyArray
    self_discharge: AnyArray
    q_min: AnyArray
    q_max: AnyArray
    rating: AnyArray
    resistance: AnyArray
    reactance: AnyArray
    standby_p: AnyArray
    standby_q: AnyArray
    p: AnyArray
    q: AnyArray

    @classmethod
    def of(cls, storage: Sequence[Storage], units: Units) -> "Stores":
        topology = units.topology
        first_flexible = topology.n_gen - len(units.flexible)
        numbers = [each._numbers() for each in storage]
        columns = {}
        for name in cls._fields[3:]:
            column = [each[name] for each in numbers]
            columns[name] = arrays_for(column).asarray(column, float)
        names = [each.name or f"bus {topology.bus_number[each.bus]}" for each in storage]
        gen = [-1 if each.flexible is None else first_flexible + each.flexible for each in storage]
        return cls(
            names=_distinct(names),
            bus=np.array([each.bus for each in storage], int),
            gen=np.array(gen, int),
            **columns,
        )

    @property
    def size(self) -> int:
        return len(self.bus)

    @property
    def is_injected(self) -> np.ndarray:
        return self.gen < 0

    def kept(self, hours: float) -> AnyArray:
        """The share of its energy that an idle store keeps for so long."""
        return (1 - self.self_discharge) ** hours

    def by_bus(self, by_store: AnyArray, buses: int) -> AnyArray:
        is_at = np.arange(buses)[:, None] == self.bus[None]
        return arrays_for(by_store).where(is_at, by_store[None], 0.0).sum(axis=1)

    def injecting(self, grid: Grid, p: AnyNumber, q: AnyNumber) -> Grid:
        """The grid with these MW and MVAr from the stores, in place of those that it came with."""
        if not self.is_injected.any():
            return grid
        leaves = {}
        for leaf, change in (("static_p", p - self.p), ("static_q", q - self.q)):
            xp = arrays_for(change, getattr(grid, leaf))
            more = self.by_bus(xp.where(self.is_injected, change, 0.0), grid.topology.n_bus)
            leaves[leaf] = xp.add(getattr(grid, leaf), more)
        return with_fields(grid, **leaves)

    def after(self, energy: AnyArray, drawn: AnyArray, hours: float) -> AnyArray:
        """The MWh after a period in which so many MW are `drawn`. They are negative to charge."""
        xp = arrays_for(self, energy, drawn)
        taken = xp.where(drawn > 0, drawn / self.discharge_efficiency, drawn * self.efficiency)
        return self.kept(hours) * energy - hours * taken

    def drawn_for(self, p: AnyArray, q: AnyArray, vm: AnyArray, base: float) -> AnyArray:
        """The MW that a store gives its converter, for that to inject `p` and `q` at `vm`."""
        return p + self.standby_p + self.resistance * (p * p + q * q) / (base * vm * vm)

    def excess(self, *, energy: AnyArray, drawn: AnyArray, p: AnyArray, q: AnyArray) -> AnyArray:
        """By store, the most MW, MVA or MWh by which it is outside one of its limits."""
        xp = arrays_for(self, energy, drawn, p, q)
        excesses = [
            energy - self.energy,
            self.min_energy - energy,
            drawn - self.power,
            -drawn - self.charge_power,
            xp.sqrt(p * p + q * q + 1e-300) - self.rating,
        ]
        return xp.stack(excesses).max(axis=0)

    def fastest_charge(self) -> np.ndarray:
        """The most MW that reach each store, as far as it and its converter go."""
        through_converter = np.asarray(self.rating - self.standby_p)
        return np.minimum(self.charge_power, through_converter)

    def fullest(self, energy: AnyArray, periods: int, hours: float) -> AnyArray:
        """The MWh that each store reaches from this `energy`, if it charges in every period."""
        for _ in range(periods):
            energy = np.minimum(self.after(energy, -self.fastest_charge(), hours), self.energy)
        return energy

    def require_reachable(self, periods: int, hours: float) -> None:
        """Refuses a final energy that is out of reach even by charging all the time."""
        if arrays_for(self) is not np:
            return
        energy = self.fullest(self.initial, periods, hours)
        needed = np.maximum(self.final, self.min_energy)
        for store in np.flatnonzero(energy < needed - FEASIBLE):
            raise InputError(
                f"The store at {self.names[store]} cannot end with {needed[store]:g} MWh. From "
                f"{self.initial[store]:g} MWh, charging all the time for {periods * hours:g} h "
                f"gives {energy[store]:.6g}."
            )


def _distinct(names: list[str]) -> tuple[str, ...]:
    """A name that is repeated gets a number."""
    return tuple(
        name if names.count(name) == 1 else f"{name} ({names[: place + 1].count(name)})"
        for place, name in enumerate(names)
    )


class StoreIds(NamedTuple):
    """One period's variables and rows, by store."""

    p: Ids
    q: Ids
    charge: Ids
    discharge: Ids
    energy: Ids
    balance: Rows
    """The equation of its energy, whose multiplier is what that energy is worth."""
    within: Rows
    """The limits on its energy."""


def add_stores(
    net: Network, stores: Stores, hours: float, *, earlier: StoreIds | AnyArray, least: AnyArray
) -> StoreIds:
    """`earlier` is the period before, or else the MWh that the stores begin with.

    They must end this period with the `least` MWh.
    """
    model = net.model
    base = net.base
    xp = arrays_for(stores, least)
    every = np.ones(stores.size, bool)

    # A free variable shares a group with its equation, since neither has a pivot without the other.
    converter = model.new_groups(every.shape)
    charge = model.variables(every, converter)
    discharge = model.variables(every, converter)
    own_p = model.variables(stores.is_injected, converter)
    model.free(own_p)
    q = model.variables(stores.is_injected, model.new_groups(every.shape))
    model.limit(q, stores.q_min / base, stores.q_max / base)
    p = np.where(stores.is_injected, own_p, net.gen_p[0, stores.gen])
    is_supplied = net.roles.live[:, stores.bus]
    node = net.topology._node[stores.bus]
    model.inject(np.where(is_supplied, own_p, ABSENT), net.p_balance[:, node])
    model.inject(np.where(is_supplied, q, ABSENT), net.q_balance[:, node])
    # To an objective such as the loss, what a store injects is so much less load.
    if (load_slope := net.problem.objective.load_slope) is not None:
        model.add_costs(own_p, coefficient=-load_slope * base, power=1.0)

    # What leaves the store is what the converter injects, and what it loses.
    through = model.equations_for(charge, stores.standby_p / base)
    model.inject(discharge, through, -1.0)
    model.inject(charge, through, 1.0)
    model.inject(p, through, 1.0)
    _add_converters(net, stores, p=p, q=q, through=through)

    energy = model.variables(every, model.new_groups(every.shape))
    model.free(energy)
    model.unknowns.set(energy, usual=0.5 * (stores.min_energy + stores.energy) / base)
    kept = stores.kept(hours)
    follows = isinstance(earlier, StoreIds)
    balance = model.equations_for(energy, 0.0 if follows else kept * earlier / base)
    model.inject(energy, balance, -1.0)
    model.inject(charge, balance, hours * stores.efficiency)
    model.inject(discharge, balance, -hours / stores.discharge_efficiency)
    if isinstance(earlier, StoreIds):
        model.inject(earlier.energy, balance, kept)
    high = stores.energy / base
    within = model.limit_again(
        energy,
        low=xp.minimum(least / base, high - _ROOM),
        high=high + _ROOM,
        # When not all can hold, a final energy is given up before a bus's power is.
        elastic_weight=xp.where(least > stores.min_energy, 1.0, np.inf),
    )
    ids = StoreIds(p, q, charge, discharge, energy, Rows("equation", balance), within)
    direct(model, stores, ids, hours, base, direction=np.zeros(stores.size))
    return ids


def direct(
    model: Model, stores: Stores, ids: StoreIds, hours: float, base: float, direction: AnyArray
) -> None:
    """Sets the limits of power. A store may only discharge with a `direction` of 1, only charge
    with -1, and with 0 may do both.
    """
    xp = arrays_for(stores, direction)
    # No period can use more than would fill the store, and the bounds must be finite.
    filling = 2 * stores.energy / (hours * stores.efficiency)
    for variables, most, is_barred in (
        (ids.charge, stores.charge_power, direction > 0),
        (ids.discharge, stores.power, direction < 0),
    ):
        high = xp.maximum(xp.minimum(most, filling) / base, _ROOM)
        model.limit(variables, 0.0, xp.where(is_barred, 0.0, high))


def _may_be(is_so: AnyArray) -> np.ndarray:
    """A traced value may be anything."""
    known = concrete(is_so)
    return np.ones(np.shape(is_so), bool) if known is None else known


def _add_converters(net: Network, stores: Stores, *, p: Ids, q: Ids, through: Ids) -> None:
    """The converters' ratings, and their losses."""
    model = net.model
    base = net.base
    xp = arrays_for(stores)
    rating = stores.rating / base
    knee = _ROUNDED_BELOW * xp.where(xp.isfinite(rating), rating, 1.0)
    model.norms.add(_may_be(rating < np.inf), first=p, second=q, knee=knee, high=rating)

    # The squared current is a variable, which times the squared voltage equals the squared MVA. A
    # shunt's element gives each of those three terms.
    has_losses = _may_be((stores.resistance > 0) | (stores.reactance != 0))
    current = model.variables(has_losses, model.new_groups(has_losses.shape))
    model.free(current)
    ohms_law = model.equations_for(current, 0.0)
    model.shunts.add(has_losses, vm=p, p=ohms_law, g=1.0)
    model.shunts.add(has_losses & (q != ABSENT), vm=q, p=ohms_law, g=1.0)
    vm = net.vm[0, net.topology._node[stores.bus]]
    model.shunts.add(has_losses, vm=vm, switched=current, p=ohms_law, q=ohms_law)
    model.inject(current, through, stores.resistance)

    has_range = stores.q_max > stores.q_min
    model.limit_sum(
        (q, 1.0),
        (np.where(has_losses, current, q), xp.where(has_losses, stores.reactance, 0.0)),
        where=_may_be(has_range) & stores.is_injected,
        low=xp.where(has_range, (stores.q_min - stores.standby_q) / base, -np.inf),
        high=xp.where(has_range, (stores.q_max - stores.standby_q) / base, np.inf),
    )
