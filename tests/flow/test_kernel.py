"""The CPU kernel against the JAX path, and its own guards."""

import re

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._flow import cpu_library
from tdopf_jax._flow.kernel import generate
from tests import networks


def test_the_generated_source_is_not_stale():
    stamp = r"// Derivatives by JAX \S+"
    derivatives = r"(?s)void (differentiate|carry|settled|push\w*|pull\w*)\(.*?\n  }"
    for path, fresh in generate.headers().items():
        texts = [path.read_text(), fresh]
        # JAX's releases spell a derivative differently. The law that it comes from must not differ.
        if re.findall(stamp, texts[0]) != re.findall(stamp, texts[1]):
            texts = [re.sub(stamp, "", re.sub(derivatives, "", text)) for text in texts]
        stale = texts[0] != texts[1]
        assert not stale, "Run make generate, and build again."


def scenarios(grid, seed, count):
    """From light loads to collapse, with up to two branches out."""
    rng, branches = np.random.default_rng(seed), len(grid.r)
    out = rng.integers(-branches, branches, (count, 2, 1))
    return (
        rng.uniform(0.5, 1.5, (count, len(grid.vm)))
        * rng.choice([1, 1, 2, 4, 30], (count, 1))
        * grid.load_p,
        (out != np.arange(branches)).all(axis=1),
        rng.uniform(0, 60, count),
    )


def solve_batch(grid, load_p, in_service, rise):
    def one(p, closed, rise):
        return td.power_flow(
            grid.replace(load_p=p, in_service=closed), td.RatedRise(rise), tolerance=1e-12
        )

    return jax.vmap(one)(load_p, in_service, rise)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_the_paths_agree_on_random_networks(seed, monkeypatch):
    grid = networks.random_network(seed, size=(9, 24, 90)[seed])
    batch = scenarios(grid, seed, 203)
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    expected = solve_batch(grid, *batch)
    assert len(set(expected.status.tolist())) >= 4
    monkeypatch.setenv("TDOPF_SOLVER", "native")
    whole = solve_batch(grid, *batch)
    np.testing.assert_array_equal(whole.status, expected.status)
    for name, unit in (
        ("vm", 1),
        ("va", 180 / np.pi),
        ("temperature", 100),
        ("q_to", 100),
        ("gen_p", 100),
    ):
        np.testing.assert_allclose(
            getattr(whole, name), getattr(expected, name), rtol=0, atol=1e-9 * unit
        )
    for count in (1, 2, 3, 5, 14):
        part = solve_batch(grid, *(values[:count] for values in batch))
        for name in ("vm", "temperature", "p_from", "status", "iterations"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[:count])


@pytest.mark.slow
def test_a_tie_too_short_for_single_precision_is_solved_as_well(monkeypatch):
    grid = networks.assorted()
    shrink = np.array([1, 1e-9, 1e-3, 1e-5, 1, 1e-6, 1e-7, 1e-8, 1])

    def solve(factors, tolerance=1e-8, together=False):
        def one(factor):
            scale = jax.numpy.ones(7).at[6].set(factor)
            tied = grid.replace(r=grid.r * scale, x=grid.x * scale)
            return td.power_flow(tied, td.RatedRise(30.0), tolerance=tolerance)

        return jax.vmap(one)(factors) if together else jax.lax.map(one, factors)

    # The shortest ties round to a mismatch above 1e-8, and steps taken at that floor are chance.
    above_floor = 1e-5
    found, steps = solve(shrink), solve(shrink, above_floor).iterations
    batch = solve(shrink, together=True)
    np.testing.assert_array_equal(batch.vm, solve(shrink[::-1], together=True).vm[::-1])
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    expected = solve(shrink)
    # The count includes the one mixed-precision step that showed the factors to be too coarse.
    falls_back = shrink <= 1e-5
    np.testing.assert_array_equal(steps, solve(shrink, above_floor).iterations + falls_back)
    assert found.converged.all()
    assert (found.iterations - falls_back <= expected.iterations + 2)[shrink >= 1e-6].all()
    for each in (found, batch):
        np.testing.assert_allclose(each.vm, expected.vm, rtol=0, atol=1e-7)


def lowered(platform, function, *arguments):
    return (
        jax.jit(lambda *x: function(*x))
        .trace(*arguments)
        .lower(lowering_platforms=(platform,))
        .as_text()
    )


def test_the_path_is_picked_when_lowering(monkeypatch):
    grid = networks.assorted()
    assert "@tdopf_lanes(" in lowered("cpu", td.power_flow, grid) and td.solver_path() == "native"
    assert "custom_call" not in lowered("cuda", td.power_flow, grid)
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    assert "custom_call" not in lowered("cpu", td.power_flow, grid) and td.solver_path() == "jax"
    monkeypatch.setenv("TDOPF_SOLVER", "nativ")
    with pytest.raises(td.InputError, match="Did you mean 'native'"):
        td.power_flow(grid)


def test_without_the_kernel_the_user_is_told(monkeypatch):
    monkeypatch.setattr(cpu_library, "_load", lambda: "it is not there")
    with pytest.warns(td.ModelWarning, match="slower JAX path"):
        assert td.solver_path() == "jax"
    monkeypatch.setenv("TDOPF_SOLVER", "native")
    with pytest.raises(td.InputError, match="it is not there"):
        td.solver_path()


def test_outputs_that_nobody_reads_take_no_memory(grid30):
    def voltages(loads):
        return jax.vmap(lambda p: td.power_flow(grid30.replace(load_p=p), td.RatedRise(30.0)).vm)(
            loads
        )

    program = jax.jit(voltages).lower(jax.ShapeDtypeStruct((10**6, 30), float)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10**5


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda plan, rest: (plan[:-1], rest), "plan is too short"),
        (lambda plan, rest: (np.append(plan[:-1], np.int32(10**6)), rest), "out of range"),
        (lambda plan, rest: (plan, [rest[0][:-1], *rest[1:]]), "wrong number of rows"),
        (lambda plan, rest: (plan, [rest[0][None], *rest[1:]]), "wrong rank"),
        (lambda plan, rest: (plan, [rest[0].astype(np.int8), *rest[1:]]), "type"),
        (lambda plan, rest: (plan, rest[:-1]), "number of buffers"),
    ],
)
def test_the_handler_checks_its_buffers(spoil, message, monkeypatch):
    real = jax.ffi.ffi_call

    def spoiled(target, shapes):
        def call(plan, *rest, **attributes):
            plan, rest = spoil(plan, rest)
            return real(target, shapes)(plan, *rest, **attributes)

        return call

    monkeypatch.setattr(jax.ffi, "ffi_call", spoiled)
    grid = networks.assorted()
    with pytest.raises(Exception, match=f"tdopf kernel: .*{message}"):
        jax.jit(lambda grid: td.power_flow(grid).loss)(grid).block_until_ready()
