"""A sharded batch stays sharded. Each test is a process of its own, with two CPU devices."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._flow import paths
from tests import networks
from tests.places import ROOT
from tests.thread_card import ThreadCard

HEAT = td.RatedRise(40.0)


def check_ways_to_shard(path):
    grid = networks.assorted().replace(q_max=np.array([90.0, 2.0, 1.0, 10.0]))
    loads = np.linspace(0.6, 1.5, 6)[:, None] * grid.load_p

    def losses(gen_v, loads):
        def loss(load_p):
            moved = grid.replace(load_p=load_p, gen_v=gen_v)
            return td.power_flow(moved, HEAT, q_limits=True).loss

        return jax.vmap(loss)(loads)

    def with_gradients(losses):
        def run(*arguments):
            value, pull_back = jax.vjp(losses, *arguments)
            return value, *pull_back(value)

        return run

    def placed(kind):
        mesh = jax.make_mesh((2,), ("batch",), (kind,))
        return mesh, [jax.NamedSharding(mesh, spec) for spec in (jax.P(), jax.P("batch"))]

    os.environ["TDOPF_SOLVER"] = "native"
    expected = jax.jit(with_gradients(lambda *x: losses(*x)))(grid.gen_v, loads)
    unlimited = td.power_flow(grid.replace(load_p=loads[-1]), HEAT).loss
    assert np.isfinite(expected[0]).all() and abs(expected[0][-1] - unlimited) > 1e-4
    os.environ["TDOPF_SOLVER"] = path
    if path == "cuda":
        paths.local_card = ThreadCard

    mesh, explicit = placed(jax.sharding.AxisType.Explicit)
    _, automatic = placed(jax.sharding.AxisType.Auto)
    by_hand = jax.shard_map(
        losses, mesh=mesh, in_specs=(jax.P(), jax.P("batch")), out_specs=jax.P("batch")
    )
    ways = {"explicit": (losses, explicit), "auto": (losses, automatic), "map": (by_hand, explicit)}
    if path == "native":
        ways |= {"in_shardings": (losses, automatic), "set_mesh": (losses, explicit)}
    for way, (function, shardings) in ways.items():
        arguments, jitted = [grid.gen_v, loads], jax.jit(with_gradients(function))
        if way == "in_shardings":
            jitted = jax.jit(with_gradients(function), in_shardings=shardings)
        else:
            arguments = jax.device_put(arguments, shardings)
        with jax.set_mesh(mesh if way == "set_mesh" else None):
            program = jitted.lower(*arguments).compile()
            found = program(*arguments)
        moves = re.findall(r".* (?:all-gather|all-to-all|collective-permute).*", program.as_text())
        assert not moves, (way, moves)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8, err_msg=way)
        for by_scenario in found[0], found[2]:
            assert by_scenario.sharding.shard_shape(by_scenario.shape)[0] == 3, way


@pytest.mark.parametrize("path", ["native", "jax", "cuda"])
def test_values_gradients_and_reactive_limits_stay_sharded(path):
    script = f"from tests.flow import test_sharding as t; t.check_ways_to_shard({path!r})"
    done = subprocess.run(
        [sys.executable, "-c", f"import tests.conftest; {script}"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
