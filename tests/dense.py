"""The oracle: the textbook solver, with complex admittances, `jacfwd` and a dense solve.

It shares no code with the package. It takes the rated-rise model, and one reference bus except in
`after_outage`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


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
    s_from += grid.in_service * (grid.g_from - 1j * grid.b_from) * vm[top.from_bus] ** 2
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
        s_from -= grid.in_service * (grid.g_from - 1j * grid.b_from) * vm[top.from_bus] ** 2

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


def _roles(grid):
    """Walks the islands one by one, on the host."""
    top, n = grid.topology, grid.topology.n_bus
    closed = np.asarray(grid.in_service)
    links = coo_array((np.ones(closed.sum()), (top.from_bus[closed], top.to_bus[closed])), (n, n))
    island = connected_components(links, directed=False)[1]
    references = np.flatnonzero(top.bus_type == 3)
    running = top.gen_online & np.asarray(grid.gen_in_service)
    live, fixed_angle = np.zeros((2, n), bool)
    # Each reference that holds an angle has one unknown: what is added to these units' outputs.
    shares, acts = np.zeros((len(references), top.n_gen)), np.zeros(len(references), bool)
    for index, bus in enumerate(references):
        factors = np.where(running & (island[top.gen_bus] == island[bus]), grid.participation, 0)
        units = np.flatnonzero(running & (top.gen_bus == bus))
        if factors.any() and not live[bus]:
            shares[index] = factors / factors.sum()
        elif not factors.any() and len(units):
            shares[index, units[0]] = 1
        if shares[index].any():
            acts[index] = fixed_angle[bus] = True
            live |= island == island[bus]
    running &= live[top.gen_bus]
    vm = np.where(live, np.nan, 1.0)
    for gen in np.flatnonzero(running & (top.bus_type[top.gen_bus] != 1)):
        vm[top.gen_bus[gen]] = grid.gen_v[gen]
    return live, running, shares, acts, fixed_angle | ~live, vm


@jax.jit
def _solve_islands(grid, heat, running, shares, acts, fixed_angle, held_vm):
    top, n = grid.topology, grid.topology.n_bus
    references = np.flatnonzero(top.bus_type == 3)

    def outputs(x):
        made = grid.gen_p + top.base_mva * x[-len(references) :] @ shares
        if len(top.governor_area):
            made = jnp.where(grid.participation > 0, jnp.clip(made, grid.p_min, grid.p_max), made)
        return running * made

    def equations(x):
        leaving, _, _, heat_residual = network(grid, heat, x[: -len(references)])
        made = jnp.zeros(n, complex).at[top.gen_bus].add(outputs(x) + 1j * running * grid.gen_q)
        made += grid.static_p + 1j * grid.static_q
        mismatch = leaving + (grid.load_p + 1j * grid.load_q - made) / top.base_mva
        return jnp.concatenate(
            [
                jnp.where(fixed_angle, x[:n] - jnp.deg2rad(grid.va), mismatch.real),
                jnp.where(
                    jnp.isnan(held_vm), mismatch.imag, x[n : 2 * n] - jnp.nan_to_num(held_vm)
                ),
                heat_residual,
                jnp.where(acts, mismatch.real[references], x[-len(references) :]),
            ]
        )

    x = jnp.concatenate([start(grid, heat), jnp.zeros(len(references))])
    x, _ = jax.lax.while_loop(
        lambda carry: (jnp.abs(equations(carry[0])).max() > 1e-11) & (carry[1] < 30),
        lambda c: (c[0] - jnp.linalg.solve(jax.jacfwd(equations)(c[0]), equations(c[0])), c[1] + 1),
        (x, 0),
    )
    x = jnp.where(jnp.abs(equations(x)).max() > 1e-11, jnp.nan, x)
    return x[: -len(references)], outputs(x)


def after_outage(grid, heat):
    """The state and the units' MW, with units out, shared slacks and islands dropped.

    Buses that are left out have NaN. So has everything, if governors cannot meet an imbalance.
    """
    live, *roles = _roles(grid)
    closed = np.asarray(grid.in_service) & live[grid.topology.from_bus]
    state, gen_p = _solve_islands(grid.replace(in_service=closed), heat, *roles)
    return np.where(np.r_[live, live, np.ones(len(closed), bool)], state, np.nan), np.asarray(gen_p)
