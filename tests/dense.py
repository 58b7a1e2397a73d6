"""The oracle: the textbook solver, with complex admittances, `jacfwd` and a dense solve.

It shares no code with the package. It takes one reference bus and the rated-rise model.
"""

import jax
import jax.numpy as jnp
import numpy as np


def _masks(grid):
    kind = grid.topology.bus_type
    return (kind == 1) | (kind == 2), kind == 1


def network(grid, heat, state):
    """The power leaving each bus, both ends' flows, and the heat residual, in p.u."""
    top, n = grid.topology, grid.topology.n_bus
    va, vm, temperature = state[:n], state[n : 2 * n], 100 * state[2 * n :]
    heated = (grid.r > 0) & (grid.rating > 0)

    def resistance(degrees):
        return grid.r * jnp.where(heated, (degrees + heat.t_f) / (heat.reference + heat.t_f), 1)

    series = grid.in_service / (resistance(temperature) + 1j * grid.x)
    shunt = grid.in_service * (grid.g + 1j * grid.b) / 2
    ratio = grid.tap * jnp.exp(1j * jnp.deg2rad(grid.shift))
    v = vm * jnp.exp(1j * va)
    v_from, v_to = v[top.from_bus] / ratio, v[top.to_bus]
    s_from = v_from * jnp.conj(series * (v_from - v_to) + shunt * v_from)
    s_to = v_to * jnp.conj(series * (v_to - v_from) + shunt * v_to)
    leaving = (grid.shunt_g - 1j * grid.shunt_b) * vm**2 / top.base_mva
    leaving = leaving.at[top.from_bus].add(s_from).at[top.to_bus].add(s_to)

    loss = series.real * ((v_from - v_to) * jnp.conj(v_from - v_to)).real
    rated_loss = resistance(heat.reference + heat.rise) * (grid.rating / top.base_mva) ** 2
    rise = jnp.where(heated, heat.rise * loss / jnp.where(heated, rated_loss, 1), 0)
    return leaving, s_from, s_to, (temperature - heat.ambient - rise) / 100


def residual(grid, heat, state):
    top, n = grid.topology, grid.topology.n_bus
    leaving, _, _, heat_residual = network(grid, heat, state)
    made = (
        jnp.zeros(n, complex).at[top.gen_bus].add(top.gen_online * (grid.gen_p + 1j * grid.gen_q))
    )
    mismatch = leaving + (grid.load_p + 1j * grid.load_q - made) / top.base_mva
    fixed, (free_angle, free_vm) = start(grid, heat), _masks(grid)
    return jnp.concatenate(
        [
            jnp.where(free_angle, mismatch.real, state[:n] - fixed[:n]),
            jnp.where(free_vm, mismatch.imag, state[n : 2 * n] - fixed[n : 2 * n]),
            heat_residual,
        ]
    )


def start(grid, heat):
    top, vm = grid.topology, jnp.asarray(grid.vm)
    for gen in np.flatnonzero(top.gen_online & (top.bus_type[top.gen_bus] != 1)):
        vm = vm.at[top.gen_bus[gen]].set(grid.gen_v[gen])
    return jnp.concatenate([jnp.deg2rad(grid.va), vm, jnp.full(top.n_branch, heat.ambient) / 100])


def state_of(flow):
    return jnp.concatenate([jnp.deg2rad(flow.va), flow.vm, flow.temperature / 100])


def step(grid, heat, state):
    jacobian = jax.jacfwd(lambda x: residual(grid, heat, x))(state)
    return -jnp.linalg.solve(jacobian, residual(grid, heat, state))


@jax.jit
def solve(grid, heat, first=None, tolerance=1e-11):
    """The state (radians, p.u., hundreds of °C), or NaN."""

    def off(state):
        return jnp.abs(residual(grid, heat, state)).max() > tolerance

    state, _ = jax.lax.while_loop(
        lambda carry: off(carry[0]) & (carry[1] < 30),
        lambda carry: (carry[0] + step(grid, heat, carry[0]), carry[1] + 1),
        (start(grid, heat) if first is None else first, 0),
    )
    return jnp.where(off(state), jnp.nan, state)


_start = jax.jit(start)


@jax.jit
def _powers(grid, heat, state):
    return network(grid, heat, state)[:3]


def worst_excess(grid, heat, outage=None, series=False):
    """The largest excess over any limit of a dispatched grid, in p.u."""
    if outage is not None:
        grid = grid.replace(in_service=np.arange(len(grid.r)) != outage)
    top, n, base = grid.topology, grid.topology.n_bus, grid.topology.base_mva
    state = np.asarray(solve(grid, heat, solve(grid, heat.replace(rise=0.0), _start(grid, heat))))
    leaving, s_from, s_to = map(np.asarray, _powers(grid, heat, state))
    grid, va, vm = jax.device_get(grid), state[:n], state[n : 2 * n]
    made = leaving + (grid.load_p + 1j * grid.load_q) / base
    if series:
        s_from = s_from + 0.5j * grid.b * grid.in_service * (vm[top.from_bus] / grid.tap) ** 2
        s_to = s_to + 0.5j * grid.b * grid.in_service * vm[top.to_bus] ** 2

    def by_bus(values):
        return np.bincount(top.gen_bus, np.where(top.gen_online, values, 0), n) / base

    online = np.flatnonzero(top.gen_online)
    slack = online[top.bus_type[top.gen_bus[online]] == 3][0]
    gen_p = grid.gen_p / base
    gen_p[slack] += (made.real - by_bus(grid.gen_p))[top.gen_bus[slack]]
    across = np.where(grid.in_service, va[top.from_bus] - va[top.to_bus], 0)
    bounded = [
        (gen_p[online], grid.p_min[online] / base, grid.p_max[online] / base),
        (made.imag, by_bus(grid.q_min), by_bus(grid.q_max)),
        (vm, grid.v_min, grid.v_max),
        (across, np.deg2rad(grid.angle_min), np.deg2rad(grid.angle_max)),
        (
            np.maximum(abs(s_from), abs(s_to)),
            0,
            np.where(grid.rating > 0, grid.rating / base, np.inf),
        ),
    ]
    return np.max([np.max(np.maximum(value - high, low - value)) for value, low, high in bounded])
