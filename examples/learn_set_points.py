"""Train a small neural network, through the power flow, to map loads to generator outputs."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import tdopf_jax as td

STEPS, BATCH, WIDTH = 400, 64, 32


def main() -> tuple[float, float, float]:
    """Returns the mean cost on unseen loads: untrained, trained, and optimised one by one."""
    jax.config.update("jax_enable_x64", True)
    study = td.load_study("ieee30")
    grid, prices = study.grid, study.costs.polynomial

    def draw(key: jax.Array) -> jax.Array:
        level, spread = jax.random.split(key)
        return jax.random.uniform(
            level, (BATCH, 1), minval=0.7, maxval=1.1
        ) + 0.05 * jax.random.normal(spread, (BATCH, 30))

    def network(weights: Any, scales: jax.Array) -> jax.Array:
        return (
            jnp.tanh(5 * (scales - 0.9) @ weights["hidden"]) @ weights["output"] + weights["bias"]
        )

    def mean_cost(logits: jax.Array, scales: jax.Array) -> jax.Array:
        def one(logit: jax.Array, scale: jax.Array) -> td.Flow:
            gen_p = grid.p_min + jax.nn.sigmoid(logit) * (grid.p_max - grid.p_min)
            return td.power_flow(grid.replace(gen_p=gen_p, load_p=scale * grid.load_p), study.heat)

        flows = jax.vmap(one)(logits, scales)
        cost = (prices[:, 1] * flows.gen_p + prices[:, 2] * flows.gen_p**2).sum(axis=1)
        overload = jax.nn.relu(jax.vmap(td.loading, (None, 0))(grid, flows) - 1)
        # A scenario that fails is masked, and adds nothing to the gradient.
        return jnp.mean(cost + 1e4 * (overload**2).sum(axis=1), where=flows.converged)

    def train(objective: Any, parameters: Any, rate: float) -> Any:
        optimiser = optax.adam(optax.cosine_decay_schedule(rate, STEPS))

        def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
            parameters, state = carry
            updates, state = optimiser.update(jax.grad(objective)(parameters, key), state)
            return (optax.apply_updates(parameters, updates), state), None

        keys = jax.random.split(jax.random.key(0), STEPS)
        return jax.lax.scan(step, (parameters, optimiser.init(parameters)), keys)[0][0]

    hidden = jax.random.normal(jax.random.key(1), (30, WIDTH)) / 10
    untrained = {"hidden": hidden, "output": jnp.zeros((WIDTH, 6)), "bias": jnp.zeros(6)}
    trained = train(lambda w, key: mean_cost(network(w, draw(key)), draw(key)), untrained, 0.02)

    unseen = draw(jax.random.key(2))
    direct = train(lambda logits, _: mean_cost(logits, unseen), jnp.zeros((BATCH, 6)), 0.3)
    before, after, best = (
        float(jax.jit(mean_cost)(logits, unseen))
        for logits in (network(untrained, unseen), network(trained, unseen), direct)
    )
    print(f"Mean cost, $/h: untrained {before:.2f}, trained {after:.2f}, each optimised {best:.2f}")
    return before, after, best


if __name__ == "__main__":
    main()
