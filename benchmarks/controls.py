"""Automatic controls, beside pypowsybl's: `python -m benchmarks.controls [SECTION ...]`."""

import tempfile
from collections import Counter
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pypowsybl as pp

import tdopf_jax as td
from benchmarks.psse import FOLDER
from benchmarks.workload import Rows, fastest, run_sections
from tdopf_jax._flow.regulation.settings import as_regulated, positions_of
from tdopf_jax._regulators import RegulatorKind
from tests.cases import against_powsybl as peers
from tests.cases.random_raw import FAMILY

RANDOM_CASES = 200
TEXAS = FOLDER / "psse" / "activsg2000.raw"
_AT_ONCE = 256


def random_cases() -> Rows:
    """Random RAW cases with every kind of control, intact and after three outages each"""
    yield "How the two compare", "States"
    found = Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(RANDOM_CASES):
            found.update(peers.verdicts(seed, Path(folder)).values())
            if seed % FAMILY == FAMILY - 1:
                jax.clear_caches()
    yield from found.most_common()


@cache
def _texas() -> tuple[td.Grid, list[str]]:
    """ACTIVSg2000, and the branches whose outages cut nothing off."""
    grid = td.load_case(TEXAS)
    found = td.screen(grid)
    return grid, found.name[found.status != td.Status.ISLANDED].tolist()


def _texas_peer() -> peers.Peer:
    """With our shunts' ranges and bands, since the file's bands are not those of its solution."""
    grid, _ = _texas()
    topology = grid.topology
    peer = peers.Peer(TEXAS)
    ends = positions_of(topology)["setting"]
    sections = peer.network.get_non_linear_shunt_compensator_sections()
    for name, shunt in peer.network.get_shunt_compensators().iterrows():
        if name in sections.index:  # pypowsybl's reader has moved it to the nearest step
            row = np.flatnonzero(topology.bus_number == int(name[1:].partition("-")[0]))[0]
            siemens = float(grid.shunt_b[row]) / peer.kv[shunt.voltage_level_id] ** 2
            peer.network.update_non_linear_shunt_compensator_sections(
                id=name, section=shunt.section_count, b=siemens
            )
    for row in np.flatnonzero(topology.regulators["kind"] == RegulatorKind.CONTINUOUS_SHUNT):
        if topology.regulators["element"][row] in topology.gen_bus[topology.gen_online]:
            continue  # pypowsybl has one target for each bus, so this shunt stays at its limit
        bus = topology.bus_number[topology.regulators["element"][row]]
        peer.make_continuous(bus, ends[row, 0], ends[row, -1], float(grid.regulator_low[row]))
    return peer


def _security_analysis(
    peer: peers.Peer, names: list[str], exact: bool
) -> pp.security.SecurityAnalysisResult:
    """With `exact`, it is solved closely and gives every voltage."""
    analysis = pp.security.create_analysis()
    analysis.add_single_element_contingencies([peer.branch_ids[name] for name in names])
    if exact:
        analysis.add_monitored_elements(voltage_level_ids=peer.kv.index.tolist())
    options = pp.security.Parameters(
        load_flow_parameters=peers.parameters(taps=False, shunts=False, exact=exact),
        provider_parameters={"threadCount": "2"},
    )
    return analysis.run_ac(peer.network, options)


def texas_voltages() -> Rows:
    """ACTIVSg2000's voltages after each outage, with its shunts acting"""
    grid, names = _texas()
    peer = _texas_peer()
    intact = td.power_flow(grid)
    settled = as_regulated(grid, intact)
    solve = jax.jit(jax.vmap(lambda row: td.power_flow(td.without(settled, row), start=intact).vm))
    rows = np.array([grid.topology.branch_names.index(name) for name in names])
    ours = np.asarray(solve(rows))
    ids = [f"B{number}" for number in grid.topology.bus_number]
    apart = []
    for first in range(0, len(names), _AT_ONCE):
        chosen = names[first : first + _AT_ONCE]
        buses = _security_analysis(peer, chosen, exact=True).bus_results.reset_index()
        buses["vm"] = buses.v_mag.to_numpy() / peer.kv[buses.voltage_level_id].to_numpy()
        theirs = buses.pivot_table("vm", index="contingency_id", columns="bus_id")
        theirs = theirs.reindex(index=[peer.branch_ids[name] for name in chosen], columns=ids)
        apart += np.nanmax(np.abs(theirs.to_numpy() - ours[first : first + _AT_ONCE]), 1).tolist()
    yield "The largest difference, p.u.", "Outages"
    for bound in (2e-5, 1e-4, 1e-3, 1e-2):
        yield f"under {bound:g}", int(np.sum(np.less(apart, bound)))
    yield "in all", len(apart)


def texas_speed() -> Rows:
    """Seconds to screen ACTIVSg2000, with reactive limits, on two threads"""
    grid, names = _texas()
    peer = _texas_peer()
    seconds = fastest(
        {
            "Ours, controls frozen": lambda: td.screen(grid, regulate="none").status,
            "Ours, controls acting": lambda: td.screen(grid).status,
        },
        5,
    )
    seconds |= fastest({"pypowsybl": lambda: _security_analysis(peer, names, exact=False)}, 1)
    yield "Program", "Seconds"
    yield from seconds.items()


if __name__ == "__main__":
    run_sections(random_cases, texas_voltages, texas_speed)
