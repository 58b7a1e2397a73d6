"""RAW cases and lists that earlier releases got wrong, each with its right value."""

import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf.costs import generation_cost
from tests.cases.raw_samples import ROP, loaded, raw_text, record
from tests.cases.test_raw_files import LCC
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json
from tests.places import FAULTS

pytestmark = pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
FOLDER = FAULTS / "psse"


def flow_of(name, *options):
    return tdopf_json("flow", FOLDER / name, *options)


def test_a_unit_holds_its_remote_bus_at_its_schedule():
    assert flow_of("remote.raw")["vm"][1] == approx(1.03)
    assert flow_of("remote.raw", "--regulate", "none")["vm"][1] < 0.95


def test_an_edited_schedule_counts_in_a_solved_case():
    assert max(flow_of("vs.raw")["vm"]) == approx(1.04)


def test_a_continuous_shunt_holds_its_voltage_after_an_outage():
    found = flow_of("svc2.raw", "--outage", "1-2")
    assert found["vm"][1] == approx(1.0) and found["settings"] == approx([71.17], abs=0.01)


def test_a_dispatch_gives_a_bank_one_of_its_uneven_steps():
    problem = td.load_study(FOLDER / "uneven.raw").problem()
    found = td.opf(problem)
    assert found.feasible and found.x[problem.names.index("shunt_b:2")] == 5


@pytest.mark.parametrize("name", ["radial_p.raw", "radial_y.raw"])
def test_every_part_of_a_load_is_lost_with_its_bus(name):
    grid = td.load_case(FOLDER / name)
    assert td.screen(grid, outages="2-3").status == td.Status.ISLANDED
    assert td.screen(grid, outages="2-3", islands="drop").lost_load == 50


def test_a_fixed_load_is_not_scaled():
    grid = td.load_case(FOLDER / "fixedload.raw")
    risks = td.sweep(grid, scenarios=FOLDER / "scale.csv", store=["gen_p"])
    assert risks["gen_p"][0, 0] == approx([101], abs=0.5)


def test_revision_30_rates_lines_by_current():
    assert flow_of("v30.raw")["loading"] == approx([1.035], abs=5e-4)


def test_droops_share_by_size():
    assert flow_of("droop.raw", "--slack", "distributed")["gen_p"][0] == approx(652.2, abs=0.05)


def test_a_bypassed_device_is_a_closed_branch():
    ours, reference = (max(flow_of(name)["loading"]) for name in ("bypass.raw", "bypass_ref.raw"))
    assert ours == approx(1.525, abs=1e-3) and ours == approx(reference, abs=1e-3)


def test_a_unit_at_a_load_bus_is_off():
    assert flow_of("unit_at_load_bus.raw")["gen_p"][0] == approx(112.57, abs=0.01)


def test_a_dispatch_keeps_the_limits_in_the_files_beside_it():
    problem = td.load_study(FOLDER / "iface.raw").problem()
    found = td.opf(problem)
    after = td.power_flow(td.without(problem.apply(found.x), "1-2:2"))
    assert found.feasible and after.p_from[0] == approx(60, abs=1e-3)
    found = td.opf(td.load_study(FOLDER / "rop_flow.raw").problem())
    assert found.feasible and found.flow.p_from[0] == approx(40, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("loads.toml", [0.8843, 0.9919, 0.9645, 0.9598, 0.9986]),
        ("spelling.toml", [0.8843, 0.9092, 0.9571]),
    ],
)
def test_contingencies_as_people_write_them(name, expected):
    study = td.load_study(FOLDER / name)
    alone = [td.power_flow(td.without(study.grid, each)).vm[4] for each in study.outages]
    assert alone == approx(expected, abs=6e-5)
    together = td.sweep(study.grid, samples=1, load_sigma=0.0, outages=study.outages, store=["vm"])
    assert together["vm"][0, 1:, 4] == approx(expected, abs=6e-5)


def test_costs_of_revision_34():
    assert tdopf_json("opf", FOLDER / "rev34.toml")["cost"] == approx(3252.40, abs=0.005)


def test_a_list_is_read_when_it_is_needed():
    assert flow_of("con_stale.raw")["converged"]
    done = tdopf("screen", FOLDER / "con_stale.raw")
    assert done.exit_code == 2 and "no branch 1-3" in done.stderr


def test_generated_outages_that_cut_buses_off_are_left_out():
    found = tdopf_json("opf", FOLDER / "con_single.raw")
    assert found["outages"] == ["1-2", "1-2:2"] and found["islanding"] == ["2-3"]


def test_a_list_past_the_limit_is_refused_before_it_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr("tdopf_jax._cases.psse.contingencies.MOST_CONTINGENCIES", 100)
    monkeypatch.delattr("tdopf_jax._cases.psse.contingencies.ContingencyList._single")
    study, _ = loaded(tmp_path, con=1000 * "SINGLE BRANCH IN AREA 1\n" + "END\n")
    with pytest.raises(td.InputError, match=r"line 21, .* the limit of 100\b"):
        list(study.outages)


def changed_by(folder, *statements, text=None):
    """The grid before and after a contingency of these statements."""
    study, _ = loaded(folder, text, con="\n".join(["CONTINGENCY X", *statements, "END", "END"]))
    return study.grid, td.without(study.grid, study.outages)


@pytest.mark.parametrize(
    ("statements", "changes"),
    [
        (["SET BUS 3 LOAD TO 45 MW"], {"load_p": {2: -45}, "load_q": {2: -15}}),
        (["DECREASE BUS 7 LOAD BY 10 MVAR"], {"load_q": {6: -10}}),
        (["REDUCE BUS 2 GENERATION BY 50 PERCENT"], {"gen_p": {1: -25, 2: -15}}),
        (["RAISE BUS 2 GEN BY 8MW"], {"gen_p": {1: 5, 2: 3}}),
        (["REMOVE SHUNT 1 FROM BUS 3"], {"shunt_g": {2: -1}, "shunt_b": {2: -8}}),
        (["REMOVE SWSHUNT FROM BUS 3"], {"shunt_b": {2: -10}}),
        (
            ["REDUCE BUS 3 SHUNT BY 50 PERCENT", "REMOVE SHUNT 1 FROM BUS 3"],
            {"shunt_g": {2: -1}, "shunt_b": {2: -8}},
        ),
        (["CHANGE BUS 4 SHUNT TO 7 MVAR"], {"shunt_b": {3: 7}}),
        (
            ["MOVE 50 PERCENT LOAD FROM BUS 7 TO BUS 5"],
            {"load_p": {6: -30, 4: 30}, "load_q": {6: -7.5, 4: 7.5}},
        ),
        (["MOVE 20 MW GENERATION FROM BUS 6 TO BUS 1"], {"gen_p": {4: -20, 0: 20}}),
        (
            ["INCREASE BUS 7 LOAD BY 100 PERCENT", "DECREASE BUS 7 LOAD BY 30 MW"],
            {"load_p": {6: 30}, "load_q": {6: 7.5}},
        ),
    ],
)
def test_statements_that_change_power(statements, changes, tmp_path):
    before, after = changed_by(tmp_path, *statements)
    for leaf in ("load_p", "load_q", "gen_p", "shunt_g", "shunt_b"):
        expected = np.array(getattr(before, leaf))
        for row, change in changes.get(leaf, {}).items():
            expected[row] += change
        assert getattr(after, leaf) == approx(expected), leaf


def test_a_tripped_unit_takes_no_part_in_a_later_change(tmp_path):
    _, after = changed_by(tmp_path, "REMOVE UNIT G1 FROM BUS 2", "SET BUS 2 GENERATION TO 70 MW")
    assert not after.gen_in_service[1] and after.gen_p[2] == approx(70)


def test_a_removed_switched_shunt_does_not_come_back(tmp_path):
    _, after = changed_by(tmp_path, "REMOVE SWSHUNT FROM BUS 3", "OPEN LINE FROM BUS 1 TO 3 CKT A")
    before = loaded(tmp_path, raw_text().replace("3,1,0,1,1.05", "3,1,0,0,1.05"))[0].grid
    assert td.power_flow(after).vm == approx(td.power_flow(td.without(before, "1-3:A")).vm)


def test_a_list_goes_with_any_kind_of_case(tmp_path, study30):
    td.write_case(tmp_path / "case.m", study30.grid)
    statements = "OPEN LINE FROM BUS 2 TO BUS 1", "SET BUS 5 LOAD TO 50 PERCENT"
    (tmp_path / "case.con").write_text("\n".join(["CONTINGENCY X", *statements, "END", "END"]))
    (found,) = tdopf_json("screen", tmp_path / "case.m", "--no-q-limits")["outages"]
    half = np.where(np.arange(30) == 4, 0.5, 1.0)
    grid = study30.grid.replace(
        load_p=study30.grid.load_p * half, load_q=study30.grid.load_q * half
    )
    assert found["min_vm"] == approx(td.power_flow(td.without(grid, "1-2")).vm.min())


def test_piecewise_quadratic_costs_are_the_integral_of_their_slopes(tmp_path):
    rop = ROP.replace("3,160,5,1.0,1,1,7", "3,160,5,2.0,3,1,9").replace(
        "LINEAR\n0\n", "LINEAR\n9,'Bent',100,3\n10,4\n50,8\n90,20\n0\n"
    )
    costs = loaded(tmp_path, rop=rop)[0].costs
    for mw in (10.0, 30.0, 70.0):
        steps = np.linspace(10, mw, 601)
        expected = 2 * (100 + np.trapezoid(np.interp(steps, [10, 50, 90], [4, 8, 20]), steps))
        assert generation_cost(costs, np.full(5, mw), None, np.zeros(5))[2] == approx(expected)


def test_an_induction_motor_takes_what_its_circuit_does(tmp_path):
    stator, magnetising, rotor, slip = 0.01 + 0.1j, 3j, 0.02 + 0.12j, 0.015
    cage = rotor.real / slip + 1j * rotor.imag
    power = 20 / np.conj(stator + 1 / (1 / magnetising + 1 / cage))
    head = 4, "1", 1, 1, 0, 1, 1, 1, 1, 2, 20.0, 0.0, 2, float(power.real), 1, 1, 1, 1, 1
    motor = record(*head, stator.real, stator.imag, magnetising.imag, rotor.real, rotor.imag)
    plain, grid = (
        loaded(tmp_path, raw_text(more=more))[0].grid for more in ({}, {"motor": [motor]})
    )
    assert (grid.load_p - plain.load_p)[3] == approx(power.real)
    assert (grid.load_q - plain.load_q)[3] == approx(power.imag)


def test_a_dc_line_that_would_switch_its_mode_is_refused(tmp_path):
    line = LCC[0].replace("200.0,0,", "200.0,201,")
    with pytest.raises(td.InputError, match="low voltage of DC line 'LINK'"):
        loaded(tmp_path, raw_text(more={"dc": [line, *LCC[1:]]}))
