"""With a GPU present: which jobs leave it for the CPU kernel, and how it is kept busy.

JAX is only told that its default is a GPU, so every job still runs here. One that stays on the
default device reports the JAX path.
"""

import threading

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._flow import paths
from tdopf_jax._opf.ipm import native
from tdopf_jax._runs.storage.store import Block
from tdopf_jax._runs.sweep.worker import SweepWorker
from tests.commands import tdopf_json
from tests.routes.problems import CASES, HEAT, network


@pytest.fixture
def with_a_gpu(monkeypatch):
    monkeypatch.delenv("TDOPF_SOLVER", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert td.solver_path() == "jax"


def sweep(**options):
    return td.sweep(network(1)[0], HEAT, samples=64, load_sigma=0.02, **options)


@pytest.mark.slow
def test_small_jobs_and_every_dispatch_take_the_cpu_kernel(with_a_gpu):
    problem = CASES["hard"].problem()
    assert td.opf(problem).summary(problem)["solver_path"] == "native"
    assert td.opf_series(problem, samples=2, load_sigma=0.01).summary()["solver_path"] == "native"
    assert td.solve(problem, trials=1, particles=4, iterations=2).solver_path == "native"
    assert sweep().solver_path == "native"
    assert tdopf_json("screen", "ieee30")["solver_path"] == "native"
    assert td.solver_path() == "jax"


def test_a_large_job_stays_and_so_does_one_whose_path_is_named(with_a_gpu, monkeypatch):
    monkeypatch.setattr(paths, "LEAST_GPU_WORK", 64 * 7 + 1)
    assert sweep().solver_path == "native"
    monkeypatch.setattr(paths, "LEAST_GPU_WORK", 64 * 7)
    assert sweep().solver_path == "jax"
    monkeypatch.setenv("TDOPF_SOLVER", "native")
    assert sweep().solver_path == "native"
    monkeypatch.setenv("TDOPF_SOLVER", "jax")
    assert not paths.prefers_cpu(1)


def test_the_next_block_is_computed_while_one_is_written(with_a_gpu, monkeypatch):
    monkeypatch.setattr(paths, "LEAST_GPU_WORK", 0)
    monkeypatch.setattr("tdopf_jax._runs.sweep.states.group_size", lambda *_: 16)
    expected = sweep(store=["loss"])
    run, begun, overlapped = SweepWorker.run, [threading.Event() for _ in range(4)], []

    def watched(worker, start, stop, given) -> Block:
        begun[start // 16].set()
        return run(worker, start, stop, given)

    def progress(finished, count):
        # This is called before the runner asks for another block.
        if 0 < finished < count:
            overlapped.append(begun[finished // 16].wait(timeout=60))

    monkeypatch.setattr(SweepWorker, "run", watched)
    found = sweep(store=["loss"], block_size=16, progress=progress)
    assert overlapped == [True] * 3
    np.testing.assert_array_equal(found["loss"], expected["loss"])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_gpus_program_hands_the_interior_point_method_to_the_cpu(monkeypatch):
    problem = CASES["hard"].problem()

    def prices():
        def cost(scale):
            grid = problem.grid.replace(load_p=scale * problem.grid.load_p)
            return td.opf(problem.replace(grid=grid)).cost

        return jax.jit(jax.vmap(jax.value_and_grad(cost)))(np.array([0.95, 1.0]))

    expected, calls, call_from_gpu = prices(), [], native._call_from_gpu

    def as_lowered_for_a_gpu(*operands, cpu, default):
        calls.append(default.func)
        return default(*operands)

    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", as_lowered_for_a_gpu)
    found = prices()
    jax.clear_caches()
    assert set(calls) == {call_from_gpu}
    np.testing.assert_allclose(found, expected, rtol=1e-12, equal_nan=False)
