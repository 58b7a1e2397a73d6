"""A small case to vary, and ways to compare grids."""

from pathlib import Path

import numpy as np

from tdopf_jax._grid import LEAVES

SMALL = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3  0  0 0 0 1 1 0 110 1 1.1 0.9;
  2 2 20  5 0 0 1 1 0 110 1 1.1 0.9;
  3 1 60 20 0 4 1 1 0 110 1 1.1 0.9;
  4 1 15  5 0 0 1 1 0  20 1 1.1 0.9;
];
mpc.gen = [
  1  0 0 90 -90 1.03 100 1 200 0;
  2 40 0 50 -50 1.02 100 1  80 10;
];
mpc.branch = [
  1 2 0.02 0.06 0.03 90 0 0 0    0 1 -360 360;
  1 3 0.03 0.09 0.02 80 0 0 0    0 1 -30  30;
  2 3 0.02 0.08 0.02 70 0 0 0    0 1 0    0;
  3 2 0.04 0.12 0.02 50 0 0 0    0 1 0    0;
  3 4 0.01 0.20 0    40 0 0 0.97 0 1 -360 360;
];
mpc.gencost = [
  2 0 0 3 0.01 20 5;
  2 0 0 2 30   7  0;
];
mpc.bus_name = {
  'Süd';
  'O''Hare 50%';
  'East; 3';
  'West';
};
"""


def write_small(folder: Path, statements: str = "", text: str = SMALL) -> Path:
    path = folder / "small.m"
    path.write_text(text + statements, encoding="utf-8")
    return path


def assert_same_grid(grid, expected) -> None:
    assert grid.topology == expected.topology
    for leaf in LEAVES:
        np.testing.assert_array_equal(getattr(grid, leaf), getattr(expected, leaf), err_msg=leaf)
