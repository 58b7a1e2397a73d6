"""The other programs, each set up for its best speed on the same work."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from lightsim2grid import lightsim2grid_cpp as lightsim
from lightsim2grid.network import init_from_matpower
from p3s import nr_klu
from scipy import sparse

import tdopf_jax as td
from benchmarks.workload import CORES, RISE, case_path, phasors

_ALGORITHMS, _POLICIES = lightsim.AlgorithmType, lightsim.RefactorPolicyType
SETTINGS = {
    "Newton": (_ALGORITHMS.NRSing_KLU, _POLICIES.AlwaysRefactor),
    "Chord": (_ALGORITHMS.NRSing_KLU, _POLICIES.Chord),
    "EveryN": (_ALGORITHMS.NRSing_KLU, _POLICIES.EveryN),
    "FDPF": (_ALGORITHMS.FDPF_XB_KLU, None),
}
_MOST_ITERATIONS, _TOLERANCE = 60, 1e-8

Voltages = Callable[[], np.ndarray]
"""Gives (scenario, bus) phasors, which are 0 where the peer found no solution."""


class Scales(NamedTuple):
    """By scenario, the factor on each bus's load and the one on all generation."""

    load: np.ndarray
    generation: np.ndarray | None = None


def _network(name: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return init_from_matpower(case_path(name))


def _base_voltages(grid: td.Grid) -> np.ndarray:
    base = td.power_flow(grid)
    return phasors(base.vm, base.va)


def _configured(batch_class: type, name: str, setting: str) -> tuple:
    algorithm, policy = SETTINGS[setting]
    network = _network(name)
    if policy is None:
        network.change_algorithm(algorithm)
    batch = batch_class(network)
    batch.change_algorithm(algorithm)
    if policy is not None:
        config = batch.get_algo_config()
        config.int_params = [config.int_params[0], int(policy), *config.int_params[2:]]
        batch.set_algo_config(config)
    batch.nb_thread = CORES
    return network, batch


def _runner(batch: Any, grid: td.Grid) -> Voltages:
    start = _base_voltages(grid)

    def run() -> np.ndarray:
        # Its tolerance is in MVA.
        batch.compute(start, _MOST_ITERATIONS, _TOLERANCE * grid.topology.base_mva)
        return batch.get_voltages()[:, : len(start)]

    return run


def lightsim_sweep(name: str, grid: td.Grid, scales: Scales, setting: str) -> Voltages:
    network, batch = _configured(lightsim.InjectionSweepCPP, name, setting)
    loads = list(network.get_loads())
    own = scales.load[:, [load.bus_id for load in loads]]
    batch.modify_load_p(np.ascontiguousarray(own * [load.target_p_mw for load in loads]))
    batch.modify_load_q(np.ascontiguousarray(own * [load.target_q_mvar for load in loads]))
    if scales.generation is not None:
        batch.modify_gen_p(scales.generation * [g.target_p_mw for g in network.get_generators()])
    return _runner(batch, grid)


def outage_rows(name: str) -> np.ndarray:
    """The branch row of each of lightsim2grid's outages: it lists lines before transformers."""
    with warnings.catch_warnings(action="ignore"):
        from matpowercaseframes import CaseFrames

        branch = CaseFrames(str(case_path(name))).branch
    return np.argsort(((branch.TAP != 0) | (branch.SHIFT != 0)).to_numpy(), kind="stable")


def lightsim_outages(name: str, grid: td.Grid, places: np.ndarray, setting: str) -> Voltages:
    """`places` count through `outage_rows`, in rising order."""
    _, batch = _configured(lightsim.ContingencyAnalysisCPP, name, setting)
    if setting == "FDPF":
        batch.nb_thread = 1
    batch.add_multiple_n1(places.tolist())
    return _runner(batch, grid)


def lightsim_one(name: str, grid: td.Grid, scale: np.ndarray) -> Voltages:
    """One call of `ac_pf`, with its branch flows, from the base solution."""
    network, start = _network(name), _base_voltages(grid)
    network.change_algorithm(_ALGORITHMS.NRSing_KLU)
    for load in list(network.get_loads()):
        network.change_p_load(load.id, load.target_p_mw * scale[load.bus_id])
        network.change_q_load(load.id, load.target_q_mvar * scale[load.bus_id])
    tolerance = _TOLERANCE * grid.topology.base_mva
    return lambda: network.ac_pf(start, _MOST_ITERATIONS, tolerance)[: len(start)]


def p3s_sweep(grid: td.Grid, scales: Scales) -> Voltages:
    """It takes an admittance matrix and injections, whose making is not timed."""
    top, base, start = grid.topology, grid.topology.base_mva, _base_voltages(grid)
    values = {name: np.asarray(value) for name, value in vars(grid).items() if name != "topology"}
    series = values["in_service"] / (values["r"] + 1j * values["x"])
    own = series + values["in_service"] * (values["g"] + 1j * values["b"]) / 2
    tap, buses = phasors(values["tap"], values["shift"]), np.arange(top.n_bus)
    shunts = (values["shunt_g"] + 1j * values["shunt_b"]) / base
    entries = np.r_[own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own, shunts]
    rows = np.r_[top.from_bus, top.from_bus, top.to_bus, top.to_bus, buses]
    columns = np.r_[top.from_bus, top.to_bus, top.from_bus, top.to_bus, buses]
    admittance = sparse.csr_array((entries, (rows, columns)))
    pv, pq = (np.flatnonzero(top.bus_type == kind).astype(np.int32) for kind in (2, 1))
    pattern = (each.astype(np.int32) for each in (admittance.indptr, admittance.indices))
    solver = nr_klu.Solver(*pattern, admittance.data, pv, pq)
    made_p, made_q = (
        np.bincount(top.gen_bus, values[name] * top.gen_online, top.n_bus)
        for name in ("gen_p", "gen_q")
    )
    made = made_p * (1 if scales.generation is None else scales.generation) + 1j * made_q
    power = (made - scales.load * (values["load_p"] + 1j * values["load_q"])).T.copy() / base
    return lambda: solver.solve_batch(power, start, _MOST_ITERATIONS, _TOLERANCE, CORES)["V"].T


def pandapower_tdpf(count: int) -> tuple[Callable[[], np.ndarray], td.Study, np.ndarray]:
    """Its TDPF on its own 30-bus case; the same net as we read it; and the scales of the loads."""
    import pandapower
    import pandapower.networks
    from pandapower.pf.create_jacobian_tdpf import calc_r_theta_from_t_rise

    net = pandapower.networks.case30()
    for column in ("temperature", "reference_temperature", "air_temperature"):
        net.line[f"{column}_degree_celsius"] = 25.0
    net.line["alpha"], net.line["tdpf"] = 1 / 253.1, net.line.r_ohm_per_km > 0
    net.line["r_theta_kelvin_per_mw"] = calc_r_theta_from_t_rise(net, RISE).where(net.line.tdpf, 0)
    study = td.load_study(net)
    scales = np.random.default_rng(0).uniform(0.9, 1.1, (count, len(net.bus)))

    def run() -> np.ndarray:
        found = []
        for scale in scales:
            net.load["scaling"] = scale[net.load.bus]
            pandapower.runpp(net, tdpf=True, tdpf_update_r_theta=False, max_iteration=30)
            found.append(net.res_bus.vm_pu.to_numpy())
        return np.array(found)

    return run, study, scales
