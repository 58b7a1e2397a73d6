"""With no option given, nothing is called secure that is not."""

import errno
import os
import re
import time

import jax
import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._cli import progress
from tdopf_jax._opf import near_limits
from tdopf_jax._report import dispatch_summary
from tests import networks
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.places import FAULTS, PUBLIC
from tests.routes.problems import CASES, HEAT, UNTRACED, network

pytestmark = pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
Q_LIMITED, COLLAPSE, CON_BUS = (FAULTS / f"{name}.raw" for name in ("qlim", "collapse", "con_bus"))
RTS = PUBLIC.parent / "faults" / "dispatch" / "rts"


def test_a_screen_holds_units_to_their_reactive_limits():
    outages = tdopf_json("screen", Q_LIMITED)["outages"]
    assert [each["min_vm"] for each in outages] == approx([0.777, 0.777], abs=5e-4)
    grid = td.load_case(Q_LIMITED)
    assert td.screen(grid).voltage_violations.tolist() == [1, 1]
    assert td.screen(grid, q_limits=False).voltage_violations.tolist() == [0, 0]
    assert tdopf("screen", Q_LIMITED, "--no-q-limits", "--release-q-limits").exit_code == 2


@pytest.mark.parametrize(("flags", "insecure"), [((), 1), (("--no-q-limits",), 0)])
def test_a_sweep_holds_units_to_their_reactive_limits(flags, insecure):
    words = "sweep", Q_LIMITED, "--samples", 200, "--load-sigma", 0.02, "--outage", "1-2"
    assert tdopf_json(*words, *flags)["insecure"][0] == insecure


def test_a_flow_does_as_the_program_of_its_case(tmp_path):
    def lowest(case, *flags):
        return min(tdopf_json("flow", case, "--outage", "1-2", *flags)["vm"])

    td.write_case(tmp_path / "same.m", td.load_study(Q_LIMITED))
    assert lowest(Q_LIMITED) == approx(0.777, abs=5e-4)
    assert lowest(tmp_path / "same.m") == approx(lowest(Q_LIMITED, "--no-q-limits")) == 1


@pytest.mark.parametrize("price", [(), ("--violation-price", 1e4)])
@pytest.mark.parametrize("command", [("opf",), ("opf", "--samples", 1, "--load-sigma", 0.001)])
def test_an_outage_that_is_given_up_is_in_the_verdict(command, price):
    words = command[0], COLLAPSE, *command[1:], "--outage", "all", *price
    found = tdopf_json(*words, status=1)
    assert not np.any(found["feasible"]) and list(found["not_secured"]) == ["1-2"]
    assert np.isfinite(found.get("price_p") or found["least_price_p"]).all()
    assert re.search(r"NOT SECURED against .*: 1-2\.", tdopf(*words).stdout.splitlines()[0])
    accepted = tdopf_json(*words, "--accept-unsecured")
    assert np.all(accepted["feasible"]) and accepted["cost"] == found["cost"]


def test_an_outage_that_is_asked_for_by_name_is_never_excused():
    study = td.load_study(COLLAPSE)
    problem = study.problem(outages=["all-gens", "1-2"], accept_unsecured=True)
    found = td.opf(problem)
    assert found.converged and not found.feasible and not found.covered.any()


@pytest.mark.slow
def test_only_the_contingency_that_disconnects_a_bus_may_drop_it():
    found = tdopf_json("opf", CON_BUS, status=1)
    assert not found["feasible"] and found["lost_load"] == {"SUB3": 50}
    assert "50 MW in SUB3" in tdopf("opf", CON_BUS).stdout.splitlines()[0]
    assert tdopf_json("opf", CON_BUS, "--islands", "drop")["feasible"]

    words = "screen", CON_BUS, "--outage", "SUB3", "--outage", "2-3", "--outage", "bus:2"
    screened = {each["name"]: each for each in tdopf_json(*words)["outages"]}
    assert screened["SUB3"]["lost_load"] == 50
    assert screened["2-3"]["status"] == screened["bus:2"]["status"] == "islanded"
    grid = td.load_case(CON_BUS)
    assert td.sweep(grid, outages="bus:3", samples=1, load_sigma=0).lost_load_mean[1] == 50
    with pytest.raises(td.InputError, match="no 'bus:9'"):
        td.without(grid, "bus:9")


def test_a_traced_row_that_the_network_lacks_is_no_outage(grid30):
    solved = jax.vmap(lambda row: td.power_flow(td.without(grid30, row)).converged)
    assert solved(np.array([-1, 5, 41, -2])).tolist() == [True, True, False, False]


@pytest.mark.slow
@pytest.mark.skipif(not RTS.exists(), reason="The RTS-GMLC hours are not in the repository.")
def test_an_hour_in_which_the_slack_is_off():
    files = RTS / "rts.toml", "--scenarios", RTS / "hours.csv", "--weather", RTS / "wx.nc"
    words = "opf", *files, "--flow-limit", "none", "--outage", "all", "--samples", 1
    words += "--timezone", "UTC"
    found = tdopf_json(*words, status=1)
    assert (len(found["outages"]), len(found["not_secured"])) == (118, 3)
    assert found["cost"][0] == approx(110_777, abs=1)


def test_replace_gives_the_defaults_of_a_new_problem():
    grid, costs = network(1)
    dearer, smaller = td.Costs(100 * costs.polynomial), grid.replace(p_max=0.8 * grid.p_max)
    fresh = td.Problem(grid, dearer).penalty
    assert td.Problem(grid, costs).replace(costs=dearer).penalty == approx(fresh)
    assert jax.jit(lambda c: td.Problem.replace(c[0], costs=c[1]).penalty)(
        (td.Problem(grid, costs), dearer)
    ) == approx(fresh)
    assert td.Problem(grid, costs, penalty=7.0).replace(costs=dearer).penalty == 7

    acting = {"outages": CASES["hard"].outages, "redispatch": 10, "ramp_rate": 0.5}
    replaced = td.Problem(grid, costs, HEAT, **acting).replace(grid=smaller)
    assert td.opf(replaced).cost == approx(td.opf(td.Problem(smaller, costs, HEAT, **acting)).cost)


@pytest.mark.parametrize("name", ["hard", "redispatch"])
def test_a_unit_that_loses_its_range_compiles_nothing(name, caplog):
    problem = (CASES | UNTRACED)[name].problem()
    td.opf(problem).summary(problem)
    idle = problem.replace(grid=problem.grid.replace(p_max=np.array([160, 110, 0.0])))
    with jax.log_compiles():
        found = td.opf(idle)
        assert found.summary(idle)["controls"]["gen_p"][2] == 0
    compiled = set(re.findall(r"Compiling (?:jit\()?(\w+)", caplog.text))
    assert compiled <= {"_call_kernel"}, "Only the call of the kernel follows the programme's size."


@pytest.mark.parametrize("without_jit", [False, True])
def test_a_search_for_nans_finds_none_of_ours(without_jit, study30):
    grid, heat = study30.grid, study30.heat
    expected = td.power_flow(grid, heat).loss, td.ampacity(grid, heat, 80.0)
    with jax.debug_nans(True), jax.disable_jit(without_jit):
        found = td.power_flow(grid, heat).loss, td.ampacity(grid, heat, 80.0)
        failed = td.power_flow(grid.replace(load_p=9 * grid.load_p), heat)
        with pytest.raises(FloatingPointError):
            jax.numpy.cumprod(failed.vm)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize(
    "words",
    [
        "ratings valley.toml --weather forecast.nc --emergency-temperature 100 --out full.csv",
        "ratings valley.toml --weather forecast.nc --emergency-temperature 100 --out full.nc",
        "opf valley.toml --weather forecast.nc --samples 1 --out full.h5",
        "flow valley.m --write-case full.m",
    ],
)
def test_a_full_disk_is_a_failure_that_names_the_file(words, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.chdir(tmp_path)
    tdopf("example")
    monkeypatch.setattr(os, "fsync", full)
    done, name = tdopf(*words.split()), words.split()[-1]
    assert done.exit_code == 1 and f"{name}: No space left" in done.stderr
    assert ("--resume" in done.stderr) == name.endswith(".h5")


def test_the_time_limit_ends_a_screen_that_is_under_way(study30, monkeypatch):
    """The clock passes the limit in the first batch after the first dispatch is checked."""
    problem, clock, batches = study30.problem(outages="all", violation_price=1e3), [0.0], []
    measure = near_limits._measure

    def timed(*arguments, **options):
        batches.append(len(arguments[2].branches))
        clock[0] += 100.0 * (sum(batches) > 40)
        return measure(*arguments, **options)

    monkeypatch.setattr(near_limits, "_FEWEST_AT_ONCE", 8)
    monkeypatch.setattr(near_limits, "_BUS_STATES_AT_ONCE", 0)
    monkeypatch.setattr(near_limits, "_measure", timed)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr("tdopf_jax._opf.scopf.sizes.FEW_BUS_STATES", 0)
    assert td.opf(problem, time_limit=50).status == td.OpfStatus.TIME_LIMIT
    assert batches == [8] * 6


def test_only_the_limits_that_are_shown_are_written_out(monkeypatch):
    monkeypatch.setattr(dispatch_summary, "_MOST_OF_A_KIND", 1)
    words = "opf", "ieee30", "--outage", "all", "--violation-price", 10
    broken = tdopf_json(*words, status=1)["violations"]
    kinds = {each["kind"] for each in broken}
    assert f"Broken limits ({len(kinds)} of {len(broken)})" in tdopf(*words).stdout


def test_long_work_shows_signs_of_life_in_a_pipe(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.05)
    with progress.signs_of_life():
        heard = (time.sleep(0.01) or capsys.readouterr().err for _ in range(3000))
        assert any("Still working" in each for each in heard)


def test_a_sweep_of_a_dispatch_heats_as_its_solve_did(tmp_path):
    td.write_case(tmp_path / "a.m", network(1)[0])
    solve = "solve", tmp_path / "a.m", "--rise", 30, "--trials", 1, "--iterations", 2
    loss = tdopf_json(*solve, "--out", tmp_path / "a.h5")["loss"]
    sweep = "sweep", tmp_path / "a.m", "--controls", tmp_path / "a.h5", "--load-sigma", 0
    assert tdopf_json(*sweep, "--samples", 1)["intact"]["loss_mean"][0] == approx(loss, rel=1e-5)


def test_temperature_limits_need_lines_that_heat(tmp_path):
    td.write_case(tmp_path / "a.m", networks.two_areas())
    (tmp_path / "a.toml").write_text('case = "a.m"\n[limits]\nmax_temperature = 80\n')
    for command in ("flow", "screen", "sweep", "opf"):
        for flags in ((), ("--ambient", 30)):
            done = tdopf(command, tmp_path / "a.toml", *flags)
            assert done.exit_code == 2 and "--rise" in done.stderr
    assert tdopf("flow", tmp_path / "a.toml", "--rise", 0).exit_code == 0


def test_a_flow_of_a_net_follows_its_own_option():
    import pandapower as pp
    from pandapower.networks import case9

    net = case9()
    assert td.load_study(net).reactive_limits == "none"
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert td.load_study(net).reactive_limits == "clamp"


def test_a_negative_share_is_refused_where_it_is_used():
    case = networks.tables(
        [(3, 0, 0, 0, 0), (2, 50, 0, 0, 0)],
        [(1, 25, 1.0, 100), (2, 25, 1.0, 100)],
        [(1, 2, 0.01, 0.1, 0, 0, 0, 0)],
    )
    case["gen"] = np.pad(np.array(case["gen"], float), [(0, 0), (0, 21)])[:, :21]
    case["gen"][:, 20] = 1, -1
    study = td.load_study(case)
    assert td.power_flow(study.grid).converged
    with pytest.raises(td.InputError, match="not negative"):
        study.problem(slack="distributed")
