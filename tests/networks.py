"""Small networks that have a bit of everything."""

import numpy as np

import tdopf_jax as td


def tables(buses, gens, branches):
    """(type, P, Q, G, B), (bus, P, V, Q range), (from, to, r, x, b, rating, tap, shift)."""
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[i + 1, *row, 1, 1, 0, 110, 1, 1.1, 0.9] for i, row in enumerate(buses)], float
        ),
        "gen": np.array(
            [[bus, p, 0, q, -q / 2, v, 100, 1, 300, 0] for bus, p, v, q in gens], float
        ),
        "branch": np.array([[*row[:6], 0, 0, *row[6:], 1, -360, 360] for row in branches], float),
    }


def assorted():
    """Taps, shunts, a phase shifter, r = 0, no rating, two units on a bus, a bus with no load."""
    grid = td.load_case(
        tables(
            [
                (3, 0, 0, 0, 0),
                (2, 20, 5, 0, 0),
                (1, 60, 20, 2, 6),
                (1, 35, 10, 0, -3),
                (1, 0, 0, 0, 0),
            ],
            [(1, 0, 1.03, 90), (2, 25, 1.02, 50), (2, 15, 1.02, 20), (4, 5, 1.0, 10)],
            [
                (1, 2, 0.02, 0.06, 0.03, 60, 0, 0),
                (1, 3, 0.03, 0.09, 0.02, 50, 0, 0),
                (2, 3, 0.02, 0.08, 0.02, 0, 0, 0),
                (3, 2, 0.04, 0.12, 0.02, 50, 0, 0),
                (3, 4, 0.01, 0.20, 0, 40, 0.97, 3),
                (2, 4, 0.0, 0.25, 0, 40, 1.02, 0),
                (4, 5, 0.03, 0.10, 0, 30, 0, 0),
            ],
        )
    )
    at_from = np.array([0, 1, 0, 2, 1.5, 0, 0])
    grid = grid.replace(g_from=0.001 * at_from, b_from=-0.004 * at_from)
    return grid.replace(g=np.array([0.002, 0, 0, 0, 0.004, 0, 0]), va=10.0)


def radial(load=50.0):
    return td.load_case(
        tables(
            [(3, 0, 0, 0, 0), (1, load, 0, 0, 0)],
            [(1, 0, 1.0, 90)],
            [(1, 2, 0.01, 0.03, 0, 50, 0, 0)],
        )
    )


def random_network(seed, size=24):
    rng = np.random.default_rng(seed)
    kinds = [3, *rng.choice([1, 1, 1, 2], size - 1)]
    pairs = [(rng.integers(bus) + 1, bus + 1) for bus in range(1, size)]
    pairs += [tuple(rng.choice(size, 2, replace=False) + 1) for _ in range(size // 2)]
    return td.load_case(
        tables(
            [(kind, *rng.uniform(0, (12, 5, 1, 4))) for kind in kinds],
            [
                (bus + 1, rng.uniform(0, 20), rng.uniform(1, 1.03), 40)
                for bus, kind in enumerate(kinds)
                if kind > 1
            ],
            [
                (*ends, *rng.uniform((0, 0.05, 0, 40, 0.98, -1), (0.04, 0.2, 0.03, 90, 1.02, 1)))
                for ends in pairs
            ],
        )
    )


def two_areas():
    """Two references joined by the tie 3-4, two units at each of buses 1 and 2, a unit behind the
    single line 5-7, an empty bus 8, and an isolated bus 9.
    """
    line = (0.02, 0.08, 0.02, 60, 0, 0)
    ends = [(1, 2), (1, 3), (2, 3), (3, 4), (4, 5), (4, 6), (5, 6), (5, 7), (7, 8)]
    loads = [(3, 5, 1), (2, 20, 5), (1, 50, 15), (1, 30, 10), (1, 25, 5), (3, 0, 0), (2, 8, 2)]
    grid = td.load_case(
        tables(
            [*((*row, 1, 3) for row in loads), (1, 0, 0, 0, 2), (4, 0, 0, 0, 0)],
            [
                (1, 10, 1.02, 90),
                (1, 15, 1.03, 40),
                (2, 20, 1.01, 50),
                (2, 10, 1.02, 20),
                (6, 30, 1.02, 90),
                (7, 25, 1.01, 30),
            ],
            [(*pair, *line) for pair in ends],
        )
    )
    static = np.array([0, 0, 6.0, 0, 0, 0, 3, 0, 0])
    return grid.replace(static_p=static, static_q=static / 3, va=np.eye(9)[5] * -2.0)
