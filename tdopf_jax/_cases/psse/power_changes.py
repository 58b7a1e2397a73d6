"""The statements of a contingency that change load, generation or shunts."""

import re
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.psse.elements import Elements, Switched
from tdopf_jax._cases.psse.injections import FixedShunts, Loads
from tdopf_jax._cases.psse.statements import Statement, StatementError
from tdopf_jax._grid import LOAD_SHARES
from tdopf_jax._security.changes import spelt

SET = "SET", "CHANGE", "ALTER", "MODIFY"
RAISE = "INCREASE", "RAISE"
LOWER = "DECREASE", "REDUCE"
MOVE = "MOVE"
REMOVABLE = "LOAD", "SHUNT", "SWSHUNT"
_GENERATION = "GENERATION", "GEN"
QUANTITIES = "LOAD", "LOADQ", "SHUNT", *_GENERATION
_PERCENT = "PERCENT", "%"
_AMOUNT = re.compile(r"([-+]?[\d.]+(?:E[-+]?\d+)?)(.*)")


class _Moved(NamedTuple):
    """A share of the load at the bus row `source`."""

    share: float
    source: int


class PowerChanges:
    """The changes of one contingency. Each statement acts on what those before it have left."""

    def __init__(self, elements: Elements) -> None:
        self._elements = elements
        self.names: list[str] = []
        """As elements of an outage's name."""
        self.tripped_units = frozenset[int]()
        """The rows of the units that the contingency has tripped so far."""
        self._loads: dict[int, Loads] = {}
        """For each bus whose loads have changed, those that it now has."""
        self._further_shunts = defaultdict[int, complex](complex)
        """By bus, what statements have added to its fixed shunts."""

    @cached_property
    def _shunts(self) -> np.ndarray:
        return self._elements.fixed_shunts.admittance.copy()

    @cached_property
    def _outputs(self) -> np.ndarray:
        return self._elements.units.p.copy()

    def remove(self, statement: Statement, what: str) -> None:
        """Reads `[id] FROM BUS i [CIRCUIT id]`. With no id, all at the bus are removed."""
        name = None if statement.next_word in ("FROM", "AT") else statement.id("an id")
        statement.needs("FROM", "AT")
        row = self._elements.bus(statement)
        if name is None and statement.has("CIRCUIT", "CKT"):
            name = statement.id("an id")
        statement.ends()
        elements = self._elements
        tables: dict[str, Loads | FixedShunts | Switched] = {
            "LOAD": elements.loads,
            "SHUNT": elements.fixed_shunts,
            "SWSHUNT": elements.switched_shunts,
        }
        table = tables[what]
        chosen = (elements.buses["own"][table.bus] == row) & (name is None or table.id == name)
        if not chosen.any():
            noun = what.lower().replace("sw", "switched ")
            raise StatementError(f"that bus has no {noun}" + (f" {name!r}" if name else ""))
        for record in np.flatnonzero(chosen).tolist():
            bus = int(table.bus[record])
            if what == "LOAD":
                own = self._loads_at(bus)
                self._set_loads(bus, _scaled(own, 1.0 * (own.id != table.id[record]), removes=True))
            elif what == "SHUNT":
                self._add_shunt(bus, -self._shunts[record])
                self._shunts[record] = 0
            elif own_name := elements.switched_shunts.regulator[record]:
                self.names.append(own_name)
            else:
                self._add_shunt(bus, -1j * elements.switched_shunts.mvar[record])

    def change(self, statement: Statement, verb: str) -> None:
        """Reads `BUS i LOAD TO r MW`, `BUS i GENERATION BY r PERCENT` and the like."""
        bus = self._whole_bus(statement)
        what = statement.needs(*QUANTITIES)
        statement.needs("TO" if verb in SET else "BY")
        amount, unit = _amount(statement, what)
        statement.ends()
        amount = -amount if verb in LOWER else amount
        if unit in _PERCENT:
            self._scale(bus, what, amount / 100 + (verb not in SET))
        else:
            self._add(bus, what, unit, amount - self._total(bus, what, unit) * (verb in SET))

    def move(self, statement: Statement) -> None:
        """Reads `r PERCENT LOAD FROM BUS i TO BUS j` and the like."""
        amount, unit = _amount(statement, "SHUNT")
        what = statement.needs("LOAD", "SHUNT", *_GENERATION)
        if what in _GENERATION and unit == "MVAR":
            raise StatementError("generation is moved in MW or in percent")
        statement.needs("FROM")
        source = self._whole_bus(statement)
        statement.needs("TO")
        target = self._whole_bus(statement)
        statement.ends()
        share = amount / 100
        if unit not in _PERCENT:
            if not (total := self._total(source, what, unit)):
                raise StatementError(f"the first bus has no {unit} of that to move")
            share = amount / total
        if source == target:
            return
        if what == "LOAD":
            moved = _scaled(self._loads_at(source), share)
            moved = moved._replace(generation=0 * moved.generation)
            both = self._loads_at(target).joined(moved)
            self._set_loads(target, both, moved=_Moved(share, source))
        elif what == "SHUNT":
            self._add_shunt(target, share * self._fixed_shunt(source), is_further=True)
        else:
            self._move_generation(source, target, share)
        self._scale(source, what, 1 - share)

    def _whole_bus(self, statement: Statement) -> int:
        buses = self._elements.buses
        bus = self._elements.bus(statement)
        if (buses["is_section"] & (buses["own"] == bus)).any():
            raise StatementError("open switches have split that bus, so name each element on it")
        return bus

    def _total(self, bus: int, what: str, unit: str) -> float:
        if what in _GENERATION:
            return float(self._outputs[self._units_at(bus)].sum())
        loads = self._loads_at(bus)
        total = (loads.power + loads.current + loads.admittance).sum()
        total = self._fixed_shunt(bus) if what == "SHUNT" else total
        return float(total.imag if unit == "MVAR" else total.real)

    def _scale(self, bus: int, what: str, factor: float) -> None:
        if what == "LOAD":
            self._set_loads(bus, _scaled(self._loads_at(bus), factor))
        elif what == "LOADQ":
            self._set_loads(bus, _scaled(self._loads_at(bus), 1.0, reactive=factor))
        elif what == "SHUNT":
            self._add_shunt(bus, (factor - 1) * self._fixed_shunt(bus))
            self._shunts[self._elements.fixed_shunts.bus == bus] *= factor
            self._further_shunts[bus] *= factor
        else:
            for unit in self._units_at(bus).tolist():
                self.names.append(spelt("gen_p", unit + 1, "to", 100 * factor, "%"))
                self._outputs[unit] *= factor

    def _add(self, bus: int, what: str, unit: str, amount: float) -> None:
        """Adds MW or MVAr. A load keeps its power factor, and a plant's units their proportions."""
        total = self._total(bus, what, unit)
        if what == "SHUNT":
            self._add_shunt(bus, amount * (1j if unit == "MVAR" else 1), is_further=True)
        elif what in _GENERATION:
            for row, share in self._shares_of_plant(bus).items():
                self.names.append(spelt("gen_p", row + 1, "by", share * amount))
                self._outputs[row] += share * amount
        elif total:
            factor = 1 + amount / total
            loads = self._loads_at(bus)
            new = _scaled(loads, 1.0, reactive=factor) if unit == "MVAR" else _scaled(loads, factor)
            self._set_loads(bus, new, in_percent=factor == 0)
        else:
            power = amount * (1j if unit == "MVAR" else 1)
            both = self._loads_at(bus).joined(_constant_load(bus, power))
            self._set_loads(bus, both, in_percent=False)

    def _loads_at(self, bus: int) -> Loads:
        every = self._elements.loads
        return self._loads.get(bus) or Loads._make(column[every.bus == bus] for column in every)

    def _set_loads(
        self, bus: int, new: Loads, in_percent: bool = True, moved: _Moved | None = None
    ) -> None:
        """Names the changes that give a bus these loads.

        A change in percent follows a scenario's own load. So does load that is `moved` here.
        """
        if not self._elements.buses.live[bus]:
            return
        before = _as_leaves(self._loads_at(bus))
        after = _as_leaves(new)
        self._loads[bus] = new
        number = self._elements.buses["I"][bus]
        for leaf, value in after.items():
            if np.isclose(value, before[leaf], rtol=1e-12, atol=1e-12) or leaf.endswith("fixed"):
                continue
            if leaf in LOAD_SHARES:
                self.names.append(spelt(leaf, number, "to", value))
            elif leaf.startswith("load") and moved is not None:
                unit = f"% of {self._elements.buses['I'][moved.source]}"
                self.names.append(spelt(leaf, number, "by", 100 * moved.share, unit))
            elif leaf.startswith("load") and in_percent and before[leaf]:
                self.names.append(spelt(leaf, number, "to", 100 * value / before[leaf], "%"))
            else:
                self.names.append(spelt(leaf, number, "by", value - before[leaf]))

    def _fixed_shunt(self, bus: int) -> complex:
        return (
            self._shunts[self._elements.fixed_shunts.bus == bus].sum() + self._further_shunts[bus]
        )

    def _add_shunt(self, bus: int, admittance: complex, is_further: bool = False) -> None:
        buses = self._elements.buses
        self._further_shunts[bus] += admittance * is_further
        for leaf, amount in (("shunt_g", admittance.real), ("shunt_b", admittance.imag)):
            if amount and buses.live[bus]:
                self.names.append(spelt(leaf, buses["I"][bus], "by", amount))

    def _units_at(self, bus: int) -> np.ndarray:
        """The generators that a change at this bus acts on: those still running, if any is."""
        units = self._elements.units
        rows = np.flatnonzero((units.bus == bus) & units.running & units.is_generator)
        is_tripped = np.isin(rows, list(self.tripped_units))
        return rows if is_tripped.all() else rows[~is_tripped]

    def _shares_of_plant(self, bus: int) -> dict[int, float]:
        """By generator row, its part of a change at its bus: as its output, or else equally."""
        rows = self._units_at(bus)
        if not len(rows):
            raise StatementError(f"bus {self._elements.buses['I'][bus]} has no unit in service")
        sizes = np.abs(self._outputs[rows]) if self._outputs[rows].any() else np.ones(len(rows))
        return dict(zip(rows.tolist(), (sizes / sizes.sum()).tolist(), strict=True))

    def _move_generation(self, source: int, target: int, share: float) -> None:
        for row, part in self._shares_of_plant(target).items():
            for giver in self._units_at(source).tolist():
                unit = f"% of {giver + 1}"
                self.names.append(spelt("gen_p", row + 1, "by", 100 * share * part, unit))
                self._outputs[row] += share * part * self._outputs[giver]


def _amount(statement: Statement, what: str) -> tuple[float, str]:
    """A number and its unit, which may be written as one word."""
    units = {"LOADQ": ("MVAR",), "SHUNT": ("MW", "MVAR"), "LOAD": ("MW", "MVAR")}.get(what, ("MW",))
    found = _AMOUNT.fullmatch(statement.next_word)
    if found is None or found[2] not in ("", *units, *_PERCENT):
        raise statement.unexpected("an amount")
    try:
        amount = float(found[1])
    except ValueError:
        raise statement.unexpected("an amount") from None
    statement.word("an amount")
    return amount, found[2] or statement.needs(*units, *_PERCENT)


def _constant_load(bus: int, power: complex) -> Loads:
    nothing = np.zeros(1, complex)
    return Loads(
        bus=np.array([bus]),
        id=np.array([""], object),
        power=np.array([power]),
        current=nothing,
        admittance=nothing,
        generation=nothing,
        is_scalable=np.array([True]),
    )


def _as_leaves(loads: Loads) -> dict[str, float]:
    """The value of each leaf at a bus that has just these loads."""
    leaves = loads._replace(bus=np.zeros(len(loads.bus), int)).leaves(count=1)
    return {name: float(values[0]) for name, values in leaves.items()}


def _scaled(
    loads: Loads, factor: np.ndarray | float, reactive: float = 1.0, removes: bool = False
) -> Loads:
    """`reactive` is a further factor on the MVAr. A removed load takes its generation too."""

    def scaled(power: np.ndarray) -> np.ndarray:
        return factor * (power.real + 1j * reactive * power.imag)

    return loads._replace(
        power=scaled(loads.power),
        current=scaled(loads.current),
        admittance=scaled(loads.admittance),
        generation=loads.generation * (factor if removes else 1.0),
    )
