"""How much more is lost for each degree that the air warms, and on which branches."""

import jax
import jax.numpy as jnp

import tdopf_jax as td


def main() -> tuple[jax.Array, jax.Array]:
    jax.config.update("jax_enable_x64", True)
    grid = td.load_case("ieee30")

    def loss(ambient: jax.Array) -> jax.Array:
        return td.power_flow(grid, td.RatedRise(30.0, ambient)).loss

    ambient = jnp.linspace(-10, 40, 6)
    losses, slopes = jax.vmap(jax.value_and_grad(loss))(ambient)
    for degrees, megawatts, slope in zip(ambient, losses, slopes, strict=True):
        print(f"{degrees:4.0f} °C: {megawatts:.3f} MW, rising by {1000 * slope:.1f} kW a degree")

    # One value a branch gives every branch's share from the same single solve.
    by_branch = jax.grad(loss)(jnp.full(grid.topology.n_branch, 25.0))
    for row in jnp.argsort(-by_branch)[:3]:
        print(f"Branch {grid.topology.branch_names[row]}: {1000 * by_branch[row]:.1f} kW a degree")
    return ambient, slopes


if __name__ == "__main__":
    main()
