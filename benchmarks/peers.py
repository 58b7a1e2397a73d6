"""The other programs, each set up for its best speed on the same work."""

import warnings
from collections.abc import Callable

import numpy as np
from lightsim2grid import lightsim2grid_cpp as lightsim
from lightsim2grid.network import init_from_matpower

import tdopf_jax as td
from benchmarks.workload import RISE, case_path

_ALGORITHMS, _POLICIES = lightsim.AlgorithmType, lightsim.RefactorPolicyType
SETTINGS = {
    "Newton": (_ALGORITHMS.NRSing_KLU, _POLICIES.AlwaysRefactor),
    "Chord": (_ALGORITHMS.NRSing_KLU, _POLICIES.Chord),
    "EveryN": (_ALGORITHMS.NRSing_KLU, _POLICIES.EveryN),
    "FDPF": (_ALGORITHMS.FDPF_XB_KLU, None),
}
_MOST_ITERATIONS = 60

Voltages = Callable[[], np.ndarray]


def _configured(batch_class: type, name: str, setting: str, threads: int) -> tuple:
    algorithm, policy = SETTINGS[setting]
    with warnings.catch_warnings(action="ignore"):
        network = init_from_matpower(case_path(name))
    if policy is None:
        network.change_algorithm(algorithm)
    batch = batch_class(network)
    batch.change_algorithm(algorithm)
    if policy is not None:
        config = batch.get_algo_config()
        config.int_params = [config.int_params[0], int(policy), *config.int_params[2:]]
        batch.set_algo_config(config)
    batch.nb_thread = threads
    return network, batch


def _runner(batch: object, grid: td.Grid) -> Voltages:
    base = td.power_flow(grid)
    start = np.asarray(base.vm) * np.exp(1j * np.deg2rad(np.asarray(base.va)))

    def run() -> np.ndarray:
        # Its tolerance is in MVA.
        batch.compute(start, _MOST_ITERATIONS, 1e-8 * grid.topology.base_mva)
        return batch.get_voltages()

    return run


def lightsim_sweep(
    name: str, grid: td.Grid, scales: np.ndarray, setting: str, threads: int
) -> Voltages:
    network, batch = _configured(lightsim.InjectionSweepCPP, name, setting, threads)
    loads = list(network.get_loads())
    own = scales[:, [load.bus_id for load in loads]]
    batch.modify_load_p(np.ascontiguousarray(own * [load.target_p_mw for load in loads]))
    batch.modify_load_q(np.ascontiguousarray(own * [load.target_q_mvar for load in loads]))
    return _runner(batch, grid)


def lightsim_outages(
    name: str, grid: td.Grid, setting: str, threads: int
) -> tuple[Voltages, np.ndarray]:
    """Also the branch row of each of its outages: it lists lines before transformers."""
    _, batch = _configured(lightsim.ContingencyAnalysisCPP, name, setting, threads)
    batch.add_all_n1()
    with warnings.catch_warnings(action="ignore"):
        from matpowercaseframes import CaseFrames

        branch = CaseFrames(str(case_path(name))).branch
    transformer = ((branch.TAP != 0) | (branch.SHIFT != 0)).to_numpy()
    return _runner(batch, grid), np.argsort(transformer, kind="stable")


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
