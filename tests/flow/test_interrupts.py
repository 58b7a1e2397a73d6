"""Ctrl-C ends a call of the kernel that would otherwise run for an hour."""

import signal
import subprocess
import sys

import pytest

PROGRAM = """
import signal, sys, jax, numpy as np, tdopf_jax as td
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
jax.config.update("jax_enable_x64", True)
problem = td.load_study("ieee30").problem(outages=())
grid = problem.grid
def flow(scale, tolerance):
    return td.power_flow(grid.replace(load_p=scale * grid.load_p), tolerance=tolerance).converged
def flows(x):
    square = jax.vmap(jax.vmap(flow, (0, None)), (None, 0))
    return jax.lax.map(lambda k: square(x, 1e-8 * k * x).sum(), x)
def optima(x):
    def cost(scale):
        return td.opf(problem.replace(grid=grid.replace(load_p=scale * grid.load_p))).cost
    return jax.lax.map(lambda k: jax.vmap(cost)(k * x), x).sum()
x = np.full(2000, 1.0)
run = jax.jit(globals()[sys.argv[1]]).lower(x).compile()
try:
    print("started", flush=True)
    np.asarray(run(x))
except KeyboardInterrupt:
    print(bool(td.power_flow(grid).converged))
"""


@pytest.mark.parametrize("work", ["flows", pytest.param("optima", marks=pytest.mark.slow)])
def test_an_interrupt_ends_the_call_and_spoils_no_later_one(work):
    command = [sys.executable, "-c", PROGRAM, work]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "True\n"
        finally:
            process.kill()
