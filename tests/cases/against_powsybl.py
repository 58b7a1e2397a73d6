"""Our regulated power flows beside those of pypowsybl, whose OpenLoadFlow has the same controls.

Several steps may lie inside a band, and the two programs move in different orders. So where the
answers differ, pypowsybl is started again from our steps, and must then move nothing. That second
run also takes away two differences in the rules:

- A band that is missed by under 1e-5 p.u. counts here as kept.
- pypowsybl never releases a plant from a limit while another plant holds their common bus. So the
  limits that our units have not reached are lifted.
"""

import re
import warnings
from itertools import compress
from typing import NamedTuple

import numpy as np
import pypowsybl as pp

import tdopf_jax as td
from tdopf_jax._flow.regulation.settings import as_regulated
from tests.cases.random_raw import RandomCase

SAME_VOLTAGE = 2e-5
SAME_MVA = 0.05
SAME_STEPS = "the same steps"
OTHER_STEPS = "other steps, at which pypowsybl also rests"
NEITHER = "no solution in either"
OTHER_RULES = "the same, once pypowsybl has our two rules"
AGREEMENTS = SAME_STEPS, OTHER_STEPS, OTHER_RULES, NEITHER


def parameters(taps=True, shunts=True, exact=True, **more):
    """One slack, reactive limits with release, and controls that move one step at a time."""
    provider = {
        "useLoadModel": "true",
        "shuntVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
        "generatorsWithZeroMwTargetAreNotStarted": "false",
        "minPlausibleTargetVoltage": "0.5",
        "maxOuterLoopIterations": "200",
    }
    if exact:
        provider["newtonRaphsonConvEpsPerEq"] = "1e-8"
        provider["incrementalShuntControlOuterLoopMaxSectionShift"] = "1"
        provider["incrementalTransformerRatioTapControlOuterLoopMaxTapShift"] = "1"
    return pp.loadflow.Parameters(
        distributed_slack=False,
        write_slack_bus=False,
        transformer_voltage_control_on=taps,
        shunt_compensator_voltage_control_on=shunts,
        provider_parameters=provider,
        **more,
    )


class Solution(NamedTuple):
    vm: dict
    mva: dict
    """By the name of a branch, at its from end."""
    settings: dict
    """By the name of a stepped regulator."""
    unlimited: tuple = ()
    """The buses and ids of the units that are inside their reactive limits."""


def _our_name(identifier):
    """`L-1-2-3` is `1-2:3`, and `B7-SwSH1` is `7`."""
    if shunt := re.fullmatch(r"B(\d+)-SwSH(\w*)", identifier.strip()):
        return shunt[1] + f":{shunt[2]}" * (shunt[2] not in ("", "1"))
    _, start, end, circuit = identifier.strip().split("-")
    return f"{start}-{end}" + f":{circuit}" * (circuit != "1")


class Peer:
    """A RAW file in pypowsybl, which answers by our names."""

    def __init__(self, path):
        self.network = pp.network.load(str(path))
        network = self.network
        self.branch_ids = {_our_name(each): each for each in network.get_branches().index}
        self.kv = network.get_voltage_levels().nominal_v

    def _steps(self):
        """For each stepped regulator, its id and its setting at each position."""
        network = self.network
        found = {}
        for identifier, steps in network.get_ratio_tap_changer_steps().groupby("id"):
            found[f"tap:{_our_name(identifier)}"] = identifier, 1 / steps.rho.droplevel(0)
        shunts = network.get_shunt_compensators()
        for identifier, steps in network.get_non_linear_shunt_compensator_sections().groupby("id"):
            if shunts.voltage_regulation_on[identifier]:
                mvar = steps.b.droplevel(0) * self.kv[shunts.voltage_level_id[identifier]] ** 2
                found[f"shunt:{_our_name(identifier)}"] = identifier, mvar
        return found

    def set_steps(self, settings):
        for name, (identifier, steps) in self._steps().items():
            if name not in settings:
                continue
            position = int((steps - settings[name]).abs().idxmin())
            if name.startswith("tap"):
                self.network.update_ratio_tap_changers(id=identifier, tap=position)
            else:
                self.network.update_shunt_compensators(id=identifier, section_count=position)

    def trip(self, name):
        self.network.update_branches(id=self.branch_ids[name], connected1=False, connected2=False)

    def make_continuous(self, bus, least, most, voltage):
        """Puts a compensator in place of a continuous shunt, which pypowsybl would step."""
        shunts = self.network.get_shunt_compensators()
        (own,) = shunts.index[shunts.index.str.startswith(f"B{bus}-SwSH")]
        self.network.remove_elements(own)
        level = shunts.voltage_level_id[own]
        kv = self.kv[level]
        self.network.create_static_var_compensators(
            id=f"SVC{bus}",
            voltage_level_id=level,
            bus_id=f"B{bus}",
            b_min=least / kv**2,
            b_max=most / kv**2,
            regulation_mode="VOLTAGE",
            regulating=True,
            target_v=kv * voltage,
        )

    def take_our_rules(self, ours):
        network = self.network
        units = network.get_generators()
        lifted = units.index.intersection([f"B{bus}-G{own}" for bus, own in ours.unlimited])
        network.update_generators(units.loc[lifted, []].assign(min_q=-1e4, max_q=1e4))
        for table, update in (
            (network.get_ratio_tap_changers(), network.update_ratio_tap_changers),
            (network.get_shunt_compensators(), network.update_shunt_compensators),
        ):
            wider = table.target_deadband + 2.2e-5 * table.target_v
            update(wider.dropna().to_frame("target_deadband"))

    def solve(self, **options):
        """None if it finds no solution."""
        network = self.network
        result = pp.loadflow.run_ac(network, parameters(**options))[0]
        if result.status != pp.loadflow.ComponentStatus.CONVERGED:
            return None
        buses = network.get_bus_breaker_view_buses()
        vm = buses.v_mag.to_numpy() / self.kv[buses.voltage_level_id].to_numpy()
        branches = network.get_branches().fillna(0.0)
        positions = dict(network.get_ratio_tap_changers().solved_tap_position)
        positions |= dict(network.get_shunt_compensators().solved_section_count)
        return Solution(
            vm=dict(zip((int(each[1:]) for each in buses.index), vm, strict=True)),
            mva=dict(zip(self.branch_ids, np.hypot(branches.p1, branches.q1), strict=True)),
            settings={name: by[positions[own]] for name, (own, by) in self._steps().items()},
        )


def as_solution(grid, flow):
    if not flow.converged:
        return None
    topology = grid.topology
    units = zip(topology.bus_number[topology.gen_bus], topology.unit_ids, strict=True)
    is_inside = (flow.gen_q > grid.q_min + 1e-4) & (flow.gen_q < grid.q_max - 1e-4)
    return Solution(
        unlimited=tuple(compress(units, is_inside.tolist())),
        vm=dict(zip(topology.bus_number.tolist(), flow.vm.tolist(), strict=True)),
        mva=dict(zip(topology.branch_names, np.hypot(flow.p_from, flow.q_from), strict=True)),
        settings=dict(zip(topology.regulator_names, flow.settings.tolist(), strict=True)),
    )


def distances(ours, theirs):
    """The largest difference in a voltage, in a branch's MVA and in a setting."""
    return [
        max((abs(own[key] - value) for key, value in other.items()), default=0.0)
        for own, other in zip(ours[:3], theirs[:3], strict=True)
    ]


def _difference(ours, theirs):
    """In words, or nothing if the two agree."""
    if theirs is None:
        return "solved only by us"
    vm, mva, setting = distances(ours, theirs)
    if setting > 1e-3:
        return "pypowsybl moves from our steps"
    return "" if vm < SAME_VOLTAGE and mva < SAME_MVA else f"{vm:.1e} p.u., {mva:.2f} MVA apart"


def verdict(peer, ours, **options):
    """How our solution compares with the peer's, from where the peer's regulators are."""
    theirs = peer.solve(**options)
    if ours is None:
        return NEITHER if theirs is None else "solved only by pypowsybl"
    if not _difference(ours, theirs):
        return SAME_STEPS
    peer.set_steps(ours.settings)
    if not _difference(ours, peer.solve(**options)):
        return OTHER_STEPS
    peer.take_our_rules(ours)
    return _difference(ours, peer.solve(**options)) or OTHER_RULES


def _random_peer(seed, folder):
    """pypowsybl's reader has YQ's sign reversed, skips RMPCT, and steps a continuous shunt."""
    case = RandomCase(seed, inductive_yq=1)
    path = folder / "theirs.raw"
    path.write_text(case.text)
    peer = Peer(path)
    network = peer.network
    network.create_extensions(
        "coordinatedReactiveControl",
        generator_id=[f"B{bus}-G1" for bus in case.shares],
        q_percent=list(case.shares.values()),
    )
    for bus, (least, most, voltage) in case.continuous_shunts.items():
        peer.make_continuous(bus, least, most, voltage)
    return peer


def verdicts(seed, folder, outages=3):
    """For a random case, the verdict on the intact network and on some outages, by their names."""
    case = RandomCase(seed)
    path = folder / "ours.raw"
    path.write_text(case.text)
    with warnings.catch_warnings(action="ignore", category=td.ModelWarning):
        grid = td.load_case(path)
        intact = td.power_flow(grid)
        before = as_solution(grid, intact)
        found = {"intact": verdict(_random_peer(seed, folder), before)}
        for name in case.outages[:: len(case.outages) // outages][:outages] if before else ():
            flow = td.power_flow(td.without(as_regulated(grid, intact), name), start=intact)
            peer = _random_peer(seed, folder)
            peer.set_steps(before.settings)
            peer.trip(name)
            found[name] = verdict(peer, as_solution(grid, flow))
    return found
