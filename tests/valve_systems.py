"""The standard valve-point systems as networks, and their exact optima without one."""

import tempfile
from pathlib import Path

import numpy as np

import tdopf_jax as td
from tdopf_jax._cases import data_folder
from tests.pglib import pglib_path

PUBLISHED = {(13, 1800): 17963.83, (13, 2520): 24169.92, (40, 10500): 121412.54}


def standard_units(count):
    return np.genfromtxt(
        data_folder() / f"valve_points/units{count}.csv", delimiter=",", names=True
    )


def random_units(count, seed):
    rng, units = np.random.default_rng(seed), np.zeros(count, standard_units(13).dtype)
    ranges = (100, 800), (6, 12), (2e-4, 5e-3), (100, 300), (0.035, 0.09), (20, 150), (220, 500)
    for name, (low, high) in zip(units.dtype.names, ranges, strict=True):
        units[name] = rng.uniform(low, high, count)
    return units


def _table(name, rows):
    lines = "".join(" ".join(f"{value:.17g}" for value in row) + ";\n" for row in rows)
    return f"mpc.{name} = [\n{lines}];\n"


def _write_study(folder, tables, units, gens, more=""):
    case = "function mpc = case\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    Path(folder, "case.m").write_text(case + "".join(_table(*each) for each in tables.items()))
    points = "".join(
        f"[[valve_point]]\ngen = {gen + 1}\n" + "".join(f"{k} = {unit[k]}\n" for k in "abcef")
        for gen, unit in zip(gens, units, strict=True)
    )
    Path(folder, "study.toml").write_text(f'case = "case.m"\n{more}{points}')
    return Path(folder, "study.toml")


def write_star(folder, units, load, ratings=None):
    """A study with each unit on its own lossless line to the load."""
    count, rest = len(units), [0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
    ratings = np.zeros(count) if ratings is None else ratings
    tables = {
        "bus": [[k + 1, 2 if k else 3, 0, 0, *rest] for k in range(count)]
        + [[count + 1, 1, load, 0, *rest]],
        "gen": [
            [k + 1, u["p_min"], 0, 999, -999, 1, 100, 1, u["p_max"], u["p_min"]]
            for k, u in enumerate(units)
        ],
        "branch": [
            [k + 1, count + 1, 0, 1e-4, 0, ratings[k], 0, 0, 0, 0, 1, -360, 360]
            for k in range(count)
        ],
        "gencost": [[2, 0, 0, 3, u["c"], u["b"], u["a"]] for u in units],
    }
    return _write_study(folder, tables, units, range(count))


def star(units, load, ratings=None):
    with tempfile.TemporaryDirectory() as folder:
        return td.load_study(write_star(folder, units, load, ratings)).problem(cost="valve-point")


def write_case118(folder):
    """PGLib's case118 at a rise of 30 °C, with the 40 units in place of its 40 largest.

    They are matched by size. The units' MW are scaled by the case's load over 10,500 MW, and each
    keeps its cost at a given share of its own capacity.
    """
    case = td.load_study(pglib_path("case118_ieee")).tables.tables
    tables = {name: np.array(case[name]) for name in ("bus", "gen", "branch", "gencost")}
    units, scale = np.sort(standard_units(40), order="p_max"), tables["bus"][:, 2].sum() / 10500
    for name, power in (("p_min", 1), ("p_max", 1), ("b", -1), ("c", -2), ("f", -1)):
        units[name] *= scale**power
    gens = np.argsort(tables["gen"][:, 8], kind="stable")[-40:]
    tables["gen"][gens, 8], tables["gen"][gens, 9] = units["p_max"], units["p_min"]
    tables["gen"][gens, 1] = 0.8 * units["p_max"]
    return _write_study(folder, tables, units, gens, "[heat]\nrise = 30\n")


def _cost(unit, p):
    ripple = np.abs(unit["e"] * np.sin(unit["f"] * (unit["p_min"] - p)))
    return unit["a"] + unit["b"] * p + unit["c"] * p**2 + ripple


def exact_optima(units, loads, resolution=0.01):
    """The least cost at each load, with one unit free and the rest on valve points or bounds.

    That is exact unless two units with convex costs share the margin.
    The table has a cell for each `resolution` MW, which keeps its cheapest choice's exact total.
    """
    price = np.median(units["b"] + units["c"] * (units["p_min"] + units["p_max"]))

    def with_unit(table, unit):
        points = [*np.arange(unit["p_min"], unit["p_max"], np.pi / unit["f"]), unit["p_max"]]
        shifts = [round((p - unit["p_min"]) / resolution) for p in points]
        longer = np.full((2, table.shape[1] + shifts[-1]), np.inf)
        for p, shift in zip(points, shifts, strict=True):
            new, old = (
                table + np.array([[_cost(unit, p) - price * p], [p]]),
                longer[:, shift:][:, : table.shape[1]],
            )
            np.copyto(old, new, where=new[0] < old[0])
        return longer

    def least(table, left):
        if len(left) == 1:
            (net, total), (free,) = table[:, np.isfinite(table[0])], left
            found = []
            for load in loads:
                fits = (load - total >= free["p_min"]) & (load - total <= free["p_max"])
                costs = net[fits] + price * total[fits] + _cost(free, load - total[fits])
                found.append(costs.min(initial=np.inf))
            return found
        halves, found = np.array_split(left, 2), []
        for placed, others in (halves, halves[::-1]):
            longer = table
            for unit in placed:
                longer = with_unit(longer, unit)
            found.append(least(longer, others))
        return np.minimum(*found)

    return least(np.zeros((2, 1)), units)
