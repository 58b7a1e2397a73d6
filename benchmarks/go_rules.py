"""The GO Competition's first challenge: a scenario under its rules, and the score of a solution.

The score is worked out from the voltages alone, and shares no code with the package's solvers.
"""

import csv
import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import tdopf_jax as td

PENALTY = (0.0, 1e3), (2.0, 5e3), (52.0, 1e6)
"""From so many MW, MVAr or MVA of imbalance or overload, the $ for each."""
HARD = 1e-4
"""In p.u., the most by which a voltage, a unit or a shunt may break its rule."""
_END_OF_SECTION = re.compile(r"^\s*0\s*(?:/.*)?$", re.MULTILINE)
_SWITCHED_SHUNTS = 16


class Point(NamedTuple):
    """The intact network or one contingency, in p.u., degrees, MW and MVAr."""

    vm: np.ndarray
    va: np.ndarray
    shunt_b: np.ndarray
    gen_p: np.ndarray
    gen_q: np.ndarray
    resistance: np.ndarray
    """By branch. It is the file's unless the lines are heated."""
    delta: float = 0.0


def _switched_shunts(path: Path, grid: td.Grid) -> np.ndarray:
    """(saved or least or most, bus). Here a shunt moves even if the file has it locked."""
    row_of = {number: row for row, number in enumerate(grid.topology.bus_number.tolist())}
    section = _END_OF_SECTION.split(path.read_text("latin-1").split("\n", 3)[3])[_SWITCHED_SHUNTS]
    found = np.zeros((3, grid.topology.n_bus))
    for fields in csv.reader(section.strip().splitlines(), quotechar="'", skipinitialspace=True):
        saved, *blocks = (float(each.partition("/")[0] or 0) for each in fields[9:])
        sizes = np.multiply(blocks[:-1:2], blocks[1::2])
        sizes *= np.logical_and.accumulate(sizes != 0)
        if int(fields[3]):
            found[:, row_of[int(fields[0])]] += (
                saved,
                sizes[sizes < 0].sum(),
                sizes[sizes > 0].sum(),
            )
    return found


class Scenario:
    def __init__(self, folder: Path) -> None:
        read = td.load_study(folder / "case.raw")
        saved, least, most = _switched_shunts(folder / "case.raw", read.grid)
        self.fixed_shunt = np.asarray(read.grid.shunt_b) - saved
        self.shunt_range = self.fixed_shunt + least, self.fixed_shunt + most
        low, high = self.shunt_range
        assert read.tables is not None
        grid = read.grid.replace(
            shunt_b=np.clip(read.grid.shunt_b, low, high),
            limits_mva=read.tables["TAP"] != 0,
            angle_min=-np.inf,
            angle_max=np.inf,
        )
        self.study = dataclasses.replace(
            read,
            grid=grid,
            shunts=tuple(
                td.Control(k, low[k], high[k]) for k in np.flatnonzero(low < high).tolist()
            ),
            taps=(),
            flow_limit="current",
            outage_rating="C",
        )
        self.grid, self.topology = jax.device_get(grid), grid.topology
        self.labels = [each.rpartition("=")[0] for each in read.outages]
        self.outages = td.contingencies(grid, read.outages)
        self._band = [
            np.where(after > 0, after, intact)
            for intact, after in (
                (self.grid.v_min, self.grid.v_min_outage),
                (self.grid.v_max, self.grid.v_max_outage),
            )
        ]

    def _lost(self, number: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the branches and of the units."""
        if number is None:
            return np.zeros(0, int), np.zeros(0, int)
        branches, gens = self.outages.branches[number], self.outages.gens[number]
        return np.asarray(branches[branches >= 0]), np.asarray(gens[gens >= 0])

    def within_rules(self, point: Point, intact: Point, number: int | None) -> Point:
        """The nearest point that keeps every hard rule. What that changes is paid as imbalance."""
        grid, topology, (branches, gens) = self.grid, self.topology, self._lost(number)
        band = (grid.v_min, grid.v_max) if number is None else self._band
        vm = np.clip(point.vm, band[0] - HARD / 2, band[1] + HARD / 2)
        running = topology.gen_online & ~np.isin(np.arange(topology.n_gen), gens)
        shift = (vm - intact.vm)[topology.gen_bus]
        sides = [shift < -HARD / 2, shift > HARD / 2]
        gen_q = np.select(sides, [grid.q_max, grid.q_min], point.gen_q).clip(grid.q_min, grid.q_max)

        ends = topology.from_bus[branches], topology.to_bus[branches], topology.gen_bus[gens]
        areas = np.asarray(self.study.areas)
        responds = running & np.isin(areas[topology.gen_bus], areas[np.concatenate(ends)])
        share = np.where(responds, np.asarray(self.study.participation), 0.0)
        # A unit that has stopped at its limit has moved by less than its share.
        deltas = np.append((point.gen_p - intact.gen_p)[share > 0] / share[share > 0], 0.0)
        delta = float(deltas[np.argmax(np.abs(deltas))])
        gen_p = np.clip(intact.gen_p + share * delta, grid.p_min, grid.p_max)
        shunt_b = np.clip(point.shunt_b, *self.shunt_range)
        return Point(
            vm, point.va, shunt_b, gen_p * running, gen_q * running, point.resistance, delta
        )

    def cost(self, intact: Point) -> float:
        costs = self.study.costs
        assert costs is not None
        by_unit = np.max(costs.slopes * intact.gen_p[:, None] + costs.intercepts, axis=1)
        by_unit += np.polynomial.polynomial.polyval(intact.gen_p, costs.polynomial.T, tensor=False)
        return float(by_unit[self.topology.gen_online].sum())

    def penalty(self, point: Point, number: int | None) -> float:
        """In $, before it is weighted."""
        grid, topology, base = self.grid, self.topology, self.topology.base_mva
        closed = grid.in_service & ~np.isin(np.arange(topology.n_branch), self._lost(number)[0])
        start, end = topology.from_bus, topology.to_bus
        voltage = point.vm * np.exp(1j * np.deg2rad(point.va))
        near, far = voltage[start] / (grid.tap * np.exp(1j * np.deg2rad(grid.shift))), voltage[end]
        current = (near - far) / (point.resistance + 1j * grid.x)
        charging = (grid.g + 1j * grid.b) / 2
        outside = (grid.g_from - 1j * grid.b_from) * point.vm[start] ** 2
        sent = base * closed * (near * np.conj(current + charging * near) + outside)
        returned = base * closed * far * np.conj(charging * far - current)

        spare = grid.static_p - grid.load_p + 1j * (grid.static_q - grid.load_q)
        spare -= (grid.shunt_g - 1j * point.shunt_b) * point.vm**2
        np.add.at(spare, topology.gen_bus, point.gen_p + 1j * point.gen_q)
        rating, overloads = grid.rating if number is None else grid.rating_c, []
        for buses, power in ((start, sent), (end, returned)):
            np.subtract.at(spare, buses, power)
            overloads.append(
                np.abs(power) - rating * np.where(grid.limits_mva, 1.0, point.vm[buses])
            )
        amounts = np.concatenate([np.abs(spare.real), np.abs(spare.imag), np.maximum(*overloads)])
        starts, prices = np.transpose(PENALTY)
        steps = zip(starts, np.diff(prices, prepend=0.0), strict=True)
        return float(sum(rise * np.maximum(amounts - at, 0.0).sum() for at, rise in steps))


class SolutionText:
    """The sections of the competition's two files."""

    def __init__(self, scenario: Scenario) -> None:
        topology, self._scenario = scenario.topology, scenario
        numbers = topology.bus_number.tolist()
        units = zip(topology.gen_bus.tolist(), topology.unit_ids, strict=True)
        self._layout = "".join(
            [
                "--bus section\ni, v(p.u.), theta(deg), bcs(MVAR at v = 1 p.u.)\n",
                *(f"{number},%.15g,%.15g,%.15g\n" for number in numbers),
                "--generator section\ni, id, p(MW), q(MVAR)\n",
                *(
                    f"{numbers[bus]},'{unit.replace('%', '%%')}',%.15g,%.15g\n"
                    for bus, unit in units
                ),
            ]
        )

    def of(self, point: Point, number: int | None) -> str:
        switched = point.shunt_b - self._scenario.fixed_shunt
        buses, units = np.column_stack([point.vm, point.va, switched]), np.column_stack(point[3:5])
        text = self._layout % tuple(np.append(buses, units).tolist())
        if number is None:
            return text
        label = self._scenario.labels[number]
        return (
            f"--contingency\nlabel\n{label}\n{text}--delta section\ndelta(MW)\n{point.delta:.15g}\n"
        )
