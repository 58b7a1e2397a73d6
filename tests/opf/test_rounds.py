"""The parts of a round of cuts, each alone: the trust region, the merit and the choice of cuts."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf import matching, near_limits
from tdopf_jax._opf.limit_ids import LimitIds
from tdopf_jax._opf.margins import margins
from tdopf_jax._opf.near_limits import Filter
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.outage_effects import OutageEffects
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.merit import Merit, worst_excess
from tdopf_jax._opf.scopf.rows.selection import first_filter, select
from tdopf_jax._opf.scopf.short_list import ShortList
from tdopf_jax._opf.scopf.stopping import FINE, Progress
from tdopf_jax._opf.scopf.trust_region import (
    Decision,
    FlowLost,
    Measured,
    Repair,
    Restart,
    SolveFailed,
    TrustRegion,
    step,
)
from tdopf_jax._opf.scopf.whole_networks import Solvability, WholeNetworks
from tdopf_jax._opf.settings import Convergence
from tests.closeness import approx
from tests.pglib import pglib_path

REGION = TrustRegion(weight=6.0, error=1.0)


def measured(**figures):
    usual = {"squared_length": 1.0, "expected": 10.0, "gain": 9.0, "unforeseen": 0.0}
    return Measured(**usual | figures)


@pytest.mark.parametrize(
    ("trial", "steps_become"),
    [
        (measured(error=1.0), "longer"),
        (measured(error=6.0), "the same"),
        (measured(error=9.0), "shorter"),
        (measured(error=1.0, gain=0.0), "the same"),
        (measured(error=9.0, unforeseen=8.0), "longer"),
        (measured(error=9.0, unforeseen=None), "the same"),
    ],
    ids=["good fit", "fair fit", "poor fit", "only undoes harm", "limits with no cut", "no news"],
)
def test_a_measured_step_is_taken_and_sets_the_next_length(trial, steps_become):
    region, decision = step(REGION, trial)
    change = np.sign(region.weight - REGION.weight)
    assert {-1: "longer", 0: "the same", 1: "shorter"}[change] == steps_become
    assert decision == Decision.MOVE and region.error == trial.error


def test_the_weight_finds_a_curvature_that_the_model_lacks():
    """The model of 50 x² is its tangent, so with no weight the steps would go to the bounds."""
    region = TrustRegion()
    x = 0.7
    least = np.inf
    for _ in range(40):
        slope = 100 * x
        move = np.clip(x - slope / max(region.weight, 1e-9), -1, 1) - x
        expected = -slope * move
        value = 50 * (x + move) ** 2
        trial = measured(
            squared_length=max(move**2, 1e-300),
            expected=expected,
            error=expected - (50 * x**2 - value),
            gain=least - value,
        )
        region, _ = step(region, trial)
        x += move
        least = min(least, value)
    assert abs(x) < 1e-6 and 50 < region.weight < 400


def test_a_step_that_loses_a_power_flow_is_not_taken():
    region, decision = step(TrustRegion(), FlowLost(squared_length=4.0, expected=10.0))
    assert decision == Decision.STAY and region.weight == 2.5
    unseen = FlowLost(squared_length=4.0, expected=10.0, was_lost_earlier=True)
    assert step(REGION, unseen)[0].weight == REGION.weight


def test_solves_that_keep_failing_end_the_rounds():
    region = TrustRegion()
    decisions = []
    for _ in range(4):
        shorter, decision = step(region, SolveFailed(objective=-1000.0))
        assert shorter.weight > region.weight
        region = shorter
        decisions.append(decision)
    assert decisions == [*3 * [Decision.STAY], Decision.GIVE_UP]
    for trial in (measured(error=1.0), SolveFailed(1.0, has_other_cause=True)):
        assert step(region, trial)[0].failures == 0


def test_a_repair_takes_short_steps_and_a_restart_long_ones():
    slight = measured(error=1.0, repair=Repair(price=1e4, worst=1e-3))
    deep = measured(error=1.0, repair=Repair(price=1e4, worst=0.3))
    assert step(REGION, slight)[0].weight > step(REGION, deep)[0].weight > REGION.weight
    assert step(REGION, Restart())[0].weight < 0.1 * REGION.weight


def test_rounds_that_have_levelled_off_stop_sooner():
    falling = Progress(merits=(1050.0, 1040.0, 1030.0, 1020.0, 1000.0))
    level = Progress(merits=5 * (1000.0,))
    assert not falling.is_not_worth(0.1, 1000.0, FINE) and level.is_not_worth(0.1, 1000.0, FINE)
    assert not level.restarted().is_not_worth(0.1, 1000.0, FINE)


def test_merits_that_go_up_and_down_are_a_cycle():
    assert Progress((120.0, 100.0, 105.0, 100.0, 105.0, 100.0)).is_cycling(105.0)
    assert not Progress((120.0, 100.0, 105.0, 99.0, 104.0, 98.0)).is_cycling(103.0)
    assert not Progress((100.0, 105.0)).is_cycling(100.0)


def test_a_full_screen_corrects_the_merits_that_a_short_list_gave():
    progress = Progress((120.0, 90.0, 80.0, 79.0)).corrected(3, overlooked=25.0, latest=104.0)
    assert progress.merits == (120.0, 115.0, 105.0, 104.0)


def test_a_short_list_will_do_only_for_a_few_short_steps():
    short = ShortList(outages=100).following(np.array([5, 9]), fragile=[7])
    assert short.following(np.array([3]), fragile=[]).states.tolist() == [0, 3, 5, 9]
    assert short.is_enough_for(saving=0.1, objective=1000.0)
    assert not short.is_enough_for(saving=100.0, objective=1000.0)
    assert not short._replace(rounds_unscreened=9).is_enough_for(saving=0.1, objective=1000.0)


def test_the_states_that_a_short_list_overlooked_stay_on_it():
    short = ShortList(outages=100).following(np.array([5]), fragile=[])
    short = short.after_setback(paying=np.array([5, 8]))
    for _ in range(10):
        short = short.following(np.array([3]), fragile=[])
    assert short.states.tolist() == [0, 3, 8]


@pytest.fixture(scope="module")
def unsecured(study30):
    """A priced problem, and the optimum of its intact network as a candidate for it."""
    problem = study30.problem(outages="all", violation_price=1e3)
    inner = problem._formulation
    local = Effort(Convergence()).solve(inner, (), unrestricted(inner), None)
    return problem, Candidate.of(inner, local, (), inner.states.after_outages)


def test_the_merit_is_the_cost_and_what_a_screen_would_charge(unsecured, study30):
    problem, found = unsecured
    merit = Merit(problem._formulation, unrestricted(problem._formulation))
    grid = problem.apply(found.x).replace(gen_p=found.margins.intact.gen_p)
    screened = td.screen(grid, problem.heat, outages=problem.outages, q_limits=False)
    paid = dict(zip(screened.name, 1e3 * np.nan_to_num(screened.violation), strict=True))
    cost = td.opf(study30.problem()).cost
    assert merit.of(found) == approx(cost + sum(paid.values()), rel=1e-6)

    dearest = max(paid, key=paid.get)
    less = merit.of(found, leaving_out={1 + problem.outages.index(dearest)})
    assert merit.of(found) - less == approx(paid[dearest], rel=1e-6) and paid[dearest] > 100
    assert merit.rank(found)[0] == np.isnan(screened.violation).sum()
    assert 0.1 < worst_excess(found) < np.inf


def test_the_merit_admits_no_dispatch_outside_the_restriction(unsecured):
    problem, found = unsecured
    free = unrestricted(problem._formulation)
    assert Merit(problem._formulation, free).admits(found)
    assert not Merit(problem._formulation, free._replace(upper=found.x - 0.01)).admits(found)


@pytest.fixture(scope="module")
def screened(unsecured):
    problem, found = unsecured
    inner = problem._formulation
    return margins(inner, found.x, inner.states.after_outages, first_filter(inner))


@pytest.mark.parametrize("limits", ["flow", "voltage"])
def test_the_bound_names_each_outage_that_breaks_a_limit_and_spares_others(limits):
    study = td.load_study(pglib_path("case118_ieee"))
    options = {"outages": "all", "violation_price": 1e3, "outage_limits": limits}
    if limits == "voltage":  # or any outage would push some voltage past the bound that it is on
        options |= {"outage_vmin": 0.93, "outage_vmax": 1.065}
    else:
        study = replace(study, grid=study.grid.replace(rating_c=1.1 * study.grid.rating))
        options |= {"outage_rating": "C"}
    problem = study.problem(**options)._formulation
    states = problem.states.after_outages
    first = np.asarray(td.opf(study.problem()).x)
    effects = OutageEffects.if_they_fit(problem)
    assert len(effects.may_break(first, margins(problem, first, ()).intact)) == len(states) + 1
    at_first = margins(problem, first, states, Filter(effects=effects))

    newly_broken = 0
    for seed in range(3):
        step = np.random.default_rng(seed).uniform(-0.03, 0.03, len(first))
        x = np.clip(first + step * (problem.upper - problem.lower), problem.lower, problem.upper)
        found = margins(problem, x, states)
        broken = np.flatnonzero(found.outcome.worst[1:] > 1e-5) + 1
        suspects = effects.may_break(x, found.intact)
        assert set(broken) <= set(suspects) and len(suspects) < 0.7 * len(states)
        newly_broken += np.count_nonzero(at_first.outcome.worst[broken] == 0)
    assert newly_broken


def test_a_screen_in_many_batches_finds_what_one_batch_does(screened):
    problem = screened.problem
    with mock.patch.multiple(near_limits, _BUS_STATES_AT_ONCE=0, _FEWEST_AT_ONCE=8):
        in_parts = margins(problem, screened.x, problem.states.after_outages, screened.keeping)
    assert len(problem.states) > 8 * near_limits._FEW_BATCHES
    for name in ("near", "far", "outcome"):
        found, expected = getattr(in_parts, name), getattr(screened, name)
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            assert ours == approx(theirs, abs=1e-9)


def holding(*states, room=3):
    return WholeNetworks(states, room=room, only_until_solved=False, times_lost=Counter())


def test_a_state_that_blocks_the_steps_displaces_one_that_never_did():
    known = Solvability(Effort(Convergence()))
    whole = holding(1, 2, room=2).after_losing([1, 7], known)
    assert whole.states == (1, 2)
    whole = whole.after_losing([7, 8], known)
    assert whole.states == (1, 7)
    assert whole.after_losing([8], known).states == (1, 7)


def test_a_failed_solve_gives_up_the_network_that_has_just_been_added():
    known = Solvability(Effort(Convergence()))
    centre = SimpleNamespace(unsolved=set(), whole_states=(1, 2))
    assert holding(1, 2).after_failure(centre, known).states == (1, 2)
    assert holding(1, 2, 7).after_failure(centre, known).states == (1, 2)
    assert known.given_up == {7}


def chosen_at(screened, has_cuts=None, kept=None):
    every = np.arange(len(screened.problem.states)) > 0
    return select(screened, every if has_cuts is None else has_cuts, kept or LimitIds(), LimitIds())


def test_every_broken_limit_has_a_cut_and_the_worst_of_an_element_has_its_own(screened):
    chosen = chosen_at(screened)
    limits, _, excess = chosen.entries
    assert np.sort(excess[excess > 1e-6]) == approx(
        np.sort(screened.near.excess[screened.near.excess > 1e-6])
    )
    size = np.bincount(chosen.cut)
    elements = np.column_stack([limits.side, limits.kind, limits.row])
    for element in np.unique(elements[excess > 0], axis=0):
        own = np.flatnonzero((elements == element).all(axis=1))
        worst = own[excess[own].argmax()]
        assert size[chosen.cut[worst]] == 1


def test_a_cut_stands_for_one_element_and_the_cuts_are_few(screened):
    chosen = chosen_at(screened)
    for column in ("side", "kind", "row"):
        followed = getattr(chosen.follows, column)[chosen.cut]
        assert followed.tolist() == getattr(chosen.entries.limits, column).tolist()
    assert chosen.follows.size < len(chosen.cut) / 2


def test_a_kept_limit_has_its_own_cut_unless_its_state_has_none(screened):
    chosen = chosen_at(screened)
    crowded = np.flatnonzero(chosen.cut == np.bincount(chosen.cut).argmax())
    kept = chosen.entries.limits.at(crowded[:1])
    again = chosen_at(screened, kept=kept)
    (cut,) = again.cut[again.entries.limits.is_among(kept)]
    assert np.count_nonzero(again.cut == cut) == 1 and again.follows.state[cut] == kept.state[0]

    others = ~np.isin(np.arange(len(screened.problem.states)), [0, *kept.state])
    assert kept.state[0] not in chosen_at(screened, others, kept).entries.limits.state


def test_matching_agrees_with_tuples():
    rng = np.random.default_rng(0)
    wanted = rng.integers(0, 5, (3, 60))
    among = rng.integers(0, 4, (3, 40))
    known = list(map(tuple, among.T))
    expected = [known.index(each) if each in known else -1 for each in map(tuple, wanted.T)]
    assert matching.find(wanted, among).tolist() == expected
    first, which = matching.distinct(*among)
    assert [known[place] for place in first] == sorted(set(known))
    assert [known[place] for place in first[which]] == known
    assert matching.find(wanted, np.zeros((3, 0), int)).tolist() == 60 * [-1]
