"""Comparisons of a net with `runpp`, `run_contingency` and `runopp`. Each raises if they differ.

Where the manual lists a difference, it is named here, and taken out of the net or the answer.
"""

import copy
import dataclasses
import warnings
from functools import partial

import jax
import numpy as np
from pandapower.contingency import run_contingency
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import tdopf_jax as td
from tests.cases.nets import pp

_TRIPPING = ("line", "trafo", "trafo3w")
_close = partial(np.testing.assert_allclose, rtol=1e-6)
_runpp = partial(pp.runpp, numba=False, tolerance_mva=1e-9, init="dc", max_iteration=30)


def _study(net):
    with warnings.catch_warnings(action="ignore", category=td.ModelWarning):
        return td.load_study(net)


def _first_rows(net):
    counts = [len(net.line), len(net.trafo), 3 * len(net.trafo3w), len(net.impedance)]
    starts = np.cumsum([0, *counts]).tolist()
    first = dict(zip([*_TRIPPING, "impedance", "xward"], starts, strict=True))
    return first | {"switch": first["xward"] + len(net.xward)}


def _results(net):
    """Voltages, the load that is served, and each loading as a share of its limit."""
    loading = {
        element: np.nan_to_num(
            net[f"res_{element}"].loading_percent / net[element].max_loading_percent
        )
        for element in _TRIPPING
        if len(net[element])
    }
    switch, share = net.switch, np.nan_to_num(net.res_switch.loading_percent / 100)
    loading["switch"] = share[(switch.et == "b") & switch.closed & (switch.z_ohm > 0)]
    is_supplied = net.load.in_service & net.res_bus.vm_pu[net.load.bus].notna().values
    served = (net.load.p_mw * net.load.scaling)[is_supplied].sum() + net.res_motor.p_mw.sum()
    on = net.asymmetric_load.in_service & net.res_bus.vm_pu[net.asymmetric_load.bus].notna().values
    phases = net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1)
    served += (phases * net.asymmetric_load.scaling)[on].sum()
    voltage = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    return voltage[net.bus.index].to_numpy(), served, loading, share


def _compare(net, grid, flow, loading, results, served_intact):
    voltage, served, theirs, of_switches = results
    count, first = len(net.bus), _first_rows(net)
    ours = np.where(grid.topology.bus_type == 4, np.nan, flow.vm * np.exp(1j * np.deg2rad(flow.va)))
    if len(np.unique(voltage[np.isfinite(voltage)])) == 1:  # runpp gives a lone bus no angle
        ours = np.abs(ours)
    _close(ours[:count], voltage, atol=1e-7, err_msg="voltage")
    _close(flow.lost_load, served_intact - served, atol=1e-7, err_msg="lost load")
    for element, expected in theirs.items():
        legs = 3 if element == "trafo3w" else 1
        own = loading[first[element] :][: legs * len(expected)].reshape(legs, -1).max(axis=0)
        # A line has the loading of its switch, if that is the weaker.
        rated = ((net.switch.et == "l") & (element == "line")).to_numpy() & (of_switches > 0)
        at_least = expected.copy()
        rows = net.line.index.get_indexer(net.switch.element[rated])
        np.maximum.at(at_least, rows, of_switches[rated])
        # Its two ends differ by the charging current, and we hold both to the switch's rating.
        exact = ~np.isin(np.arange(len(own)), rows)
        _close(own[exact], expected[exact], atol=1e-6, err_msg=element)
        assert (own >= at_least - 1e-6).all(), f"switches of {element}"


def _compare_outage_limits(net, grid):
    _close(grid.v_min_outage[: len(net.bus)], net.bus.min_vm_nminus1_pu)
    _close(grid.v_max_outage[: len(net.bus)], net.bus.max_vm_nminus1_pu)
    trafo = net.trafo
    percent = trafo.max_loading_percent_nminus1.fillna(trafo.max_loading_nminus1_percent).fillna(0)
    expected = trafo.sn_mva * trafo.parallel * trafo.df * percent / 100
    _close(grid.rating_b[len(net.line) :][: len(trafo)], expected)


def power_flows(net):
    """Intact and after each outage. Returns the number of outages that were compared."""
    net, grid = copy.deepcopy(net), _study(net).grid
    states = []
    _compare_outage_limits(net, grid)

    def recorded(net, **_):
        states.append(None)
        _runpp(net)
        states[-1] = _results(net)

    cases = {name: {"index": net[name].index.values} for name in _TRIPPING if len(net[name])}
    run_contingency(net, cases, contingency_evaluation_function=recorded, write_to_net=False)
    *after, intact = states

    # pandapower trips all the parallel circuits of a row, where one outage here trips one.
    first, branches = _first_rows(net), [[-1, -1]]
    for element in cases:
        for place in np.flatnonzero(net[element].in_service):
            circuits = 1 if element == "trafo3w" else net[element].parallel.iloc[place]
            branches.append(
                [first[element] + place, first[element] + place if circuits > 1 else -1]
            )

    def solved(rows):
        left = td.without(grid, rows)
        flow = td.power_flow(left, islands="drop", tolerance=1e-9)
        return flow, td.loading(left, flow, "current")

    found = jax.device_get(jax.jit(jax.vmap(solved))(np.array(branches)))
    compared = 0
    for state, results in enumerate([intact, *after]):
        flow, loading = jax.tree.map(lambda values, state=state: values[state], found)
        terminals = net.bus.index.get_indexer([*net.dcline.from_bus, *net.dcline.to_bus])
        # pandapower lets the other end of a DC line run on when one is cut off.
        if results is not None and not np.isnan(results[0][terminals]).any():
            assert flow.converged, f"state {state}"
            _compare(net, grid, flow, loading, results, intact[1])
            compared += state > 0
    return compared


def _share_voltage_limits(net):
    """Gives the buses that switches fuse their tightest limits, since `runopp` reads one bus's."""
    switch = net.switch[(net.switch.et == "b") & net.switch.closed & ~(net.switch.z_ohm > 0)]
    ends = [net.bus.index.get_indexer(switch[end]) for end in ("bus", "element")]
    joined = sparse.coo_array((np.ones(len(switch)), ends), shape=(len(net.bus),) * 2)
    by_group = net.bus.groupby(connected_components(joined, directed=False)[1])
    net.bus["min_vm_pu"] = by_group.min_vm_pu.transform("max")
    net.bus["max_vm_pu"] = by_group.max_vm_pu.transform("min")


def optimal_power_flow(net):
    """Returns our cost over pandapower's, less 1; or NaN if `runopp` finds no optimum."""
    net = copy.deepcopy(net)
    net.xward["in_service"], net.switch["in_ka"], net.dcline["loss_percent"] = False, np.nan, 0.0
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    net.load[[name for name in net.load if name.startswith("const_")]] = 0.0
    net.dcline["loss_mw"] = 0.0
    # runopp does not scale a fixed unit, and may give an idle unit's cost to another element.
    net.gen["p_mw"] *= net.gen.scaling
    net.gen["scaling"] = 1.0
    costs = net.poly_cost
    is_idle = (costs.et == "gen") & costs.element.isin(net.gen.index[~net.gen.in_service])
    net.poly_cost = costs[~is_idle].assign(cp0_eur=costs.cp0_eur * (costs.et != "load"))
    _share_voltage_limits(net)
    study = _study(net)
    # runopp rates a winding at its bus's kV.
    grid = study.grid.replace(rated_v_from=1.0, rated_v_to=1.0)
    # It limits the voltages of some auxiliary buses, so either of these two may be its problem.
    auxiliary = slice(len(net.bus), None)
    limited = grid.replace(
        v_min=grid.v_min.at[auxiliary].set(0.9), v_max=grid.v_max.at[auxiliary].set(1.1)
    )
    optima = [td.opf(dataclasses.replace(study, grid=own).problem()) for own in (grid, limited)]
    for start in ("flat", "pf"):
        try:  # it fails with a shift of 150°, which changes no flow in these nets
            pp.runopp(net, init=start, numba=False, calculate_voltage_angles=False)
        except pp.OPFNotConverged:
            continue
        found = min(optima, key=lambda optimum: abs(optimum.cost - net.res_cost))
        assert found.feasible
        _close(found.cost, net.res_cost, atol=0.05, rtol=2e-5, err_msg="cost")
        return float(found.cost) / net.res_cost - 1
    return np.nan
