"""Estimate branches' rated rises from noisy measurements of their flows."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import tdopf_jax as td

BRANCHES = ("1-2", "1-3", "2-5", "2-6", "4-6")
TRUE_RISES = np.array([45.0, 20.0, 35.0, 55.0, 25.0])
SNAPSHOTS, NOISE_MW = 200, 0.02


def main() -> tuple[np.ndarray, np.ndarray]:
    jax.config.update("jax_enable_x64", True)
    grid, rng = td.load_case("ieee30"), np.random.default_rng(0)
    rows = np.array([grid.topology.branch_row(name) for name in BRANCHES])
    loads = (
        grid.load_p * rng.uniform(0.7, 1.15, (SNAPSHOTS, 1)) * rng.normal(1, 0.05, (SNAPSHOTS, 30))
    )

    @jax.jit
    def flows(rises: jax.Array) -> jax.Array:
        heat = td.RatedRise(jnp.full(grid.topology.n_branch, 30.0).at[rows].set(rises))
        found = jax.vmap(lambda p: td.power_flow(grid.replace(load_p=p), heat))(loads)
        return jnp.concatenate([found.p_from, found.p_to, found.q_from, found.q_to]).ravel()

    exact = flows(TRUE_RISES)
    measured = exact + rng.normal(0, NOISE_MW, exact.shape)
    fit = least_squares(
        lambda rises: flows(rises) - measured, np.full(5, 30.0), jac=jax.jit(jax.jacfwd(flows))
    )
    deviations = NOISE_MW * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    for name, true, estimate, deviation in zip(
        BRANCHES, TRUE_RISES, fit.x, deviations, strict=True
    ):
        print(f"Branch {name}: {estimate:.1f} ± {deviation:.1f} °C (truly {true:.0f})")
    return TRUE_RISES, fit.x


if __name__ == "__main__":
    main()
