"""Local methods from the same starts, with the same derivatives: `python -m benchmarks.polish`."""

import time
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import tdopf_jax as td
from benchmarks.workload import hardware, print_table
from tdopf_jax._opf.pieces import SmoothCost
from tdopf_jax._opf.sqp import Local, minimise
from tdopf_jax._opf.starts import starting_points
from tests.pglib import pglib_path

_MOST_SECONDS = 5


def with_scipy(method: str, local: Local, x: np.ndarray, lower: np.ndarray) -> np.ndarray:
    first, began = local.begin(x), time.perf_counter()

    @lru_cache(maxsize=1)
    def at(z: tuple[float, ...]) -> Any:
        return local.at(lower + np.array(z) * local.span, first)

    @lru_cache(maxsize=1)
    def slopes(z: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        outputs, limits = map(np.nan_to_num, local.slopes(at(z)))
        return np.nan_to_num(local.cost.smooth(at(z).output, None)[1] @ outputs), limits

    def stop_in_time(intermediate_result: Any) -> None:
        if time.perf_counter() - began > _MOST_SECONDS:
            raise StopIteration

    limits = optimize.NonlinearConstraint(
        lambda z: np.nan_to_num(at(tuple(z)).excesses, nan=10.0),
        -np.inf,
        0,
        jac=lambda z: slopes(tuple(z))[1],
    )
    found = optimize.minimize(
        lambda z: min(at(tuple(z)).cost, 10.0),
        (x - lower) / local.span,
        jac=lambda z: slopes(tuple(z))[0],
        method=method,
        bounds=optimize.Bounds(0, 1),
        constraints=limits,
        callback=stop_in_time,
        tol=1e-10,
        options={"maxiter": 1000},
    )
    return lower + found.x * local.span


def rows() -> Iterator[tuple[Any, ...]]:
    problems = {"ieee30, 5 outages": td.load_study("ieee30").problem(outages="worst:5")}
    problems |= {
        name: td.load_study(pglib_path(name)).problem()
        for name in ("case57_ieee", "case118_ieee", "case300_ieee")
    }
    for name, problem in problems.items():
        x, lower, upper = (
            starting_points(problem)[0],
            np.asarray(problem.lower),
            np.asarray(problem.upper),
        )
        local = Local(problem, SmoothCost(problem), np.asarray(problem._states).tolist(), None)
        minimise(local, x, lower, upper)  # compiles
        for method in ("our SQP", "SLSQP", "trust-constr"):
            start = time.perf_counter()
            end = (
                minimise(local, x, lower, upper).x
                if method == "our SQP"
                else with_scipy(method, local, x, lower)
            )
            seconds, found = time.perf_counter() - start, problem.evaluate(end)
            yield name, method, f"{found.cost:.4f}", float(found.violation), seconds


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
        print_table(
            f"Stopped at {_MOST_SECONDS} s",
            ("Case", "Method", "Cost, $/h", "Excess, p.u.", "Seconds"),
            rows(),
        )
