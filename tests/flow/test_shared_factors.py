"""A batch shares one factorisation. Its answers are those of lone solves by Newton's method."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdopf_jax as td
from tests import networks

COUNT = 43
HEAT = td.RatedRise(25.0)
SCALES = {"vm": 1, "va": 57, "temperature": 100, "p_from": 100, "q_to": 100, "loss": 100}
SCALES |= {"gen_p": 100, "gen_q": 100, "lost_load": 100}


def between(low, high, *shape):
    return np.random.default_rng(len(shape)).uniform(low, high, (COUNT, *shape))


def day(grid, scale):
    scaled = {name: scale * getattr(grid, name) for name in ("load_p", "load_q", "gen_p")}
    return grid.replace(**scaled)


def weather(grid, wind):
    return td.Ieee738(
        air=30.0, wind_speed=wind, irradiance=700.0, diameter=0.03, length=3e5 * grid.r
    )


def after_a_minute(grid, row):
    start = td.power_flow(grid, HEAT)
    return td.power_flow(td.without(grid, row), HEAT, start=start, after=60.0, steps=4)


def beside_short_branches(grid, row):
    shares = np.ones(41)
    shares[[3, 6, 9]] = 1e-2, 2e-3, 1e-4
    grid = grid.replace(r=shares * grid.r, x=shares * grid.x)
    return td.power_flow(td.without(grid, row), HEAT, start=td.power_flow(grid, HEAT))


def without_units(grid, row):
    return td.without(grid, td.Contingency(row[None], (row % 6)[None], np.zeros(0, int)))


ROWS = np.arange(COUNT) % 42 - 1
BATCHES = {
    "loads": (
        lambda grid, scale: td.power_flow(grid.replace(load_p=scale * grid.load_p), HEAT),
        between(0.7, 1.3, 30),
    ),
    "a day, unheated": (lambda grid, scale: td.power_flow(day(grid, scale)), between(0.3, 1.4)),
    "controls": (
        lambda grid, k: td.power_flow(
            grid.replace(
                gen_v=k[0] * grid.gen_v, tap=grid.tap ** k[1], shunt_b=grid.shunt_b + k[2]
            ),
            HEAT,
        ),
        between(0.97, 1.03, 3),
    ),
    "wind": (lambda grid, wind: td.power_flow(grid, weather(grid, wind)), between(0.0, 6.0)),
    "outages, with islands and a phase shifter": (
        lambda grid, row: td.power_flow(
            td.without(grid.replace(shift=grid.shift.at[10].set(4.0)), row), HEAT, islands="drop"
        ),
        ROWS,
    ),
    "outages of very short branches": (beside_short_branches, ROWS),
    "pairs of outages": (
        lambda grid, rows: td.power_flow(td.without(grid, rows), HEAT),
        np.column_stack([ROWS, np.roll(ROWS, 7)]),
    ),
    "units, with a shared slack": (
        lambda grid, row: td.power_flow(
            without_units(grid.replace(participation=grid.p_max), row), HEAT
        ),
        ROWS,
    ),
    "reactive limits": (
        lambda grid, scale: td.power_flow(day(grid, scale), HEAT, q_limits=True),
        between(0.5, 1.3),
    ),
    "released limits": (
        lambda grid, row: td.power_flow(td.without(grid, row), HEAT, release_q_limits=True),
        ROWS,
    ),
    "a transient": (after_a_minute, ROWS),
}


ONLY_THE_KERNEL_SHARES = (
    "controls",
    "outages of very short branches",
    "pairs of outages",
    "units, with a shared slack",
    "reactive limits",
    "released limits",
)


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_has_the_lone_answers_and_bits_of_its_own(name, grid30, path):
    solve, values = BATCHES[name]
    batch = jax.jit(jax.vmap(lambda own: solve(grid30, own)))
    together, alone = batch(values), jax.lax.map(lambda own: solve(grid30, own), values)
    np.testing.assert_array_equal(together.status, alone.status)
    for field, unit in SCALES.items():
        ours, theirs = getattr(together, field), getattr(alone, field)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7 * unit, err_msg=field)
    by_newton = np.all(np.asarray(together.va == alone.va), axis=1)
    if path == "native":
        assert np.sum(together.converged & ~by_newton) > 0.6 * np.sum(alone.converged) > 10
    elif path == "jax" and name not in ONLY_THE_KERNEL_SHARES:  # the chord method takes more steps
        assert np.sum(together.iterations > alone.iterations) > 10

    # The JAX path compiles a program for each size, so there the size stays.
    orders = [np.random.default_rng(0).permutation(COUNT), np.full(COUNT, 3)]
    # So it does for the GPU kernel's transient, whose steps in time are JAX's.
    may_resize = path == "native" or (path == "cuda" and name != "a transient")
    for chosen in orders + [np.arange(5)] * may_resize:
        again, fields = batch(values[chosen]), (*SCALES, "iterations")
        if path == "cuda" and len(chosen) != COUNT:  # JAX works out the flows from the state
            fields = "vm", "va", "temperature", "iterations"
        for field in fields:
            np.testing.assert_array_equal(getattr(again, field), getattr(together, field)[chosen])


def test_what_newton_solves_in_so_many_steps_is_still_solved(grid30, path):
    def solve(scale):
        return td.power_flow(day(grid30, scale), HEAT, max_iterations=3)

    scales = between(0.5, 1.5)
    together, alone = jax.vmap(solve)(scales), jax.lax.map(solve, scales)
    assert alone.converged.sum() > 0 and (together.converged >= alone.converged).all()


@pytest.mark.parametrize("name", ["case300", "case3120sp"])
def test_units_that_switch_in_haste_end_where_a_lone_solve_has_them(name, matpower_case):
    grid = matpower_case(name)
    start = td.power_flow(grid, release_q_limits=True)
    scales = np.random.default_rng(0).uniform(0.9, 1.1, (48, grid.topology.n_bus))

    def flow(scale):
        loaded = grid.replace(load_p=scale * grid.load_p, load_q=scale * grid.load_q)
        return td.power_flow(loaded, start=start, release_q_limits=True)

    batch = jax.jit(jax.vmap(flow))(scales)
    alone = jax.lax.map(flow, scales)
    assert batch.status.tolist() == alone.status.tolist()
    np.testing.assert_allclose(batch.vm, alone.vm, atol=1e-6)
    is_clamped = (batch.gen_q == grid.q_max)[batch.converged]
    was_clamped = start.gen_q == grid.q_max
    assert (is_clamped & ~was_clamped).any() and (was_clamped & ~is_clamped).any()


def test_a_kept_anchor_is_not_taken_for_another_network():
    grid, scales = networks.random_network(1), between(0.9, 1.1)

    @jax.jit
    def losses(reactance):
        changed = grid.replace(x=reactance)
        return jax.vmap(lambda scale: td.power_flow(day(changed, scale), HEAT).loss)(scales)

    for reactance in (grid.x, grid.x.at[3].multiply(1.5), grid.x):
        alone = td.power_flow(day(grid.replace(x=jnp.asarray(reactance)), scales[0]), HEAT)
        np.testing.assert_allclose(losses(reactance)[0], alone.loss, atol=1e-5, equal_nan=False)


@pytest.mark.slow
def test_each_instruction_set_gives_the_same_answers():
    code = (
        "import jax, tdopf_jax as td; jax.config.update('jax_enable_x64', True);"
        "g = td.load_case('ieee30');"
        "f = lambda k, s: td.power_flow(td.without(g, k), td.RatedRise(s), tolerance=1e-12).loss;"
        "print(*jax.vmap(jax.grad(f, 1), (0, None))(jax.numpy.arange(41), 10.0).tolist())"
    )
    widest, *others = (
        np.array(
            subprocess.check_output([sys.executable, "-c", code], env=os.environ | extra).split(),
            float,
        )
        for extra in ({}, {"TDOPF_NO_AVX512": "1"}, {"TDOPF_PORTABLE_KERNEL": "1"})
    )
    assert np.isfinite(widest).sum() == 38
    for found in others:
        np.testing.assert_allclose(found, widest, rtol=1e-9)
