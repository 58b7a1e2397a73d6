"""The files beside a RAW file, and the commands on such a case."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest

import tdopf_jax as td
from tdopf_jax._opf.objectives.term import Operation
from tests.cases.raw_samples import ROP, loaded, raw_text, saved, worst_mismatch
from tests.cases.test_raw_files import LCC
from tests.closeness import approx
from tests.commands import tdopf, tdopf_json

pytestmark = pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")

SUB = """/PSS(R)E 35
COM The grid, and the part behind it
SUBSYSTEM 'High'
  JOIN 'Both'
    AREA 1
    AREA 2
    KVRANGE 200 500
  END
END
system LOW BUSES 5 6 ZONE 9
  BUS 7
END
END
"""
CON = """COM As people write them
CONTINGENCY 'North, both'   / the corridor
  OPEN BRANCH FROM BUS 3 TO BUS 1 CIRCUIT A
  trip line from bus 1 to bus 3 ckt 'b '
END
# units
CONTINGENCY G=1
  REMOVE MACHINE G1 FROM BUS 2
  REMOVE UNIT G3 FROM BUS 2   /* it is off already */
END
CONTINGENCY BANK
  DISCONNECT BRANCH FROM BUS 5 TO BUS 4 TO BUS 6 CKT 1
END
CONTINGENCY WINDING
  OPEN THREEWINDING AT BUS 5 TO BUS 4 TO BUS 6
END
CONTINGENCY 'O'DELL'
  OPEN LINE FROM BUS 'CEDAR   230.00' TO 4
END
END
"""
OUTAGES = "North, both=1-3:A+3-1:B", "G=1=gen:2:G1", "BANK=4-5-6", "WINDING=4-5-6/2", "O'DELL=3-4"


def one(*events):
    return "\n".join(["CONTINGENCY X", *events, "END", "END", ""])


def test_a_list_of_contingencies(tmp_path):
    study, said = loaded(tmp_path, con=CON)
    assert study.outages == OUTAGES and "case.con" not in said and list(study.files) == ["con"]
    for name, state in ((OUTAGES[0], {"out": [1, 2]}), (OUTAGES[3], {"open_winding": 1})):
        flow = td.power_flow(td.without(study.grid, name))
        assert worst_mismatch(study.grid, flow, **state) < 1e-6


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM HIGH", "1-2 1-3:A 3-1:B 2-4 3-4"),
        ("SINGLE LINE IN SUBSYSTEM 'low'", "5-7 4-5-6"),
        ("SINGLE TIE FROM AREA 2", "3-7:T1 4-5-6"),
        ("SINGLE MACHINE IN SUBSYSTEM HIGH", "gen:1:1 gen:2:G1 gen:2:G2"),
        ("DOUBLE BRANCH IN AREA 2", "5-7+4-5-6"),
        ("SINGLE BRANCH IN KV 230\nSKIP\n1 TO 3 CKT B\n2 TO 4\nEND", "1-2 1-3:A 3-4"),
        (
            "SINGLE BRANCH IN AREA 2\nCONTINGENCY X\nOPEN LINE FROM BUS 7 TO BUS 5\nEND",
            "X=5-7 4-5-6",
        ),
    ],
)
def test_outages_by_subsystem(lines, expected, tmp_path):
    assert loaded(tmp_path, sub=SUB, con=f"{lines}\nEND\n")[0].outages == tuple(expected.split())


def test_dc_lines_and_lines_in_sections(tmp_path):
    text = raw_text(more={"dc": LCC, "sections": ["1,4,'&1',1,2"]})
    con = one("BLOCK TWOTERMDC 'LINK'", "OPEN LINE FROM BUS 4 TO BUS 1 CKT &1")
    assert loaded(tmp_path, text, con=con)[0].outages == ("X=1-2+2-4+dc:1",)


def test_a_disconnected_bus_loses_its_load(tmp_path):
    case = saved(tmp_path, con=one("DISCONNECT BUS 7"), rop=ROP)
    (entry,) = tdopf_json("screen", case)["outages"]
    assert (entry["name"], entry["status"], entry["lost_load"]) == ("X", "converged", 60)
    assert td.opf(td.load_study(case).problem(islands="drop")).feasible
    assert loaded(tmp_path, con=one("TRIP BUS 6"))[0].outages == ("X=4-5-6/3+gen:6:1+bus:6",)


def test_a_disconnected_bus_opens_only_its_own_winding(tmp_path):
    assert loaded(tmp_path, con=one("TRIP BUS 4"))[0].outages == ("X=2-4+3-4+4-5-6/1+bus:4",)


@pytest.mark.parametrize(
    ("con", "message"),
    [
        (one("CLOSE LINE FROM BUS 2 TO BUS 3"), "line 2, 'CLOSE LINE .*'CLOSE' is not understood"),
        (one("REMOVE LOAD 9 FROM BUS 3"), "line 2, .*no load '9'"),
        (one("OPEN LINE FROM BUS 1 TO BUS 3"), "line 2, .*no branch 1-3:1"),
        (one("OPEN LINE FROM BUS 1 TO BUS 9"), "no bus 9"),
        (one("OPEN LINE FROM BUS 1 TO BUS 2 CKT 1 2"), "'2' is not understood"),
        (one("REMOVE UNIT 4 FROM BUS 2"), "no unit '4'"),
        (one("MOVE 10 MVAR GENERATION FROM BUS 6 TO BUS 1"), "moved in MW or in percent"),
        ("CONTINGENCY A\nTRIP BUS 7\nCONTINGENCY B\nEND\nEND\n", "line 3, 'CONTINGENCY B'"),
        ("CONTINGENCY A\nTRIP BUS 7\n", "line 1, .*ends at line 2 before its END"),
        ("SINGLE BRANCH IN SUBSYSTEM HIGH\nEND\n", "no subsystem 'HIGH' without a .sub file"),
        ("OPEN LINE FROM BUS 1 TO BUS 2\nEND\n", "line 1, .*where CONTINGENCY or"),
        ("\n", "it is empty"),
    ],
)
def test_a_line_that_is_not_understood_is_an_error(con, message, tmp_path):
    study, _ = loaded(tmp_path, con=con)  # a command that has no use for the list still runs
    with pytest.raises(td.InputError, match=message):
        list(study.outages)


def test_two_subsystems_of_one_name_are_refused(tmp_path):
    sub = "SUBSYSTEM A\nBUS 1\nEND\nSUBSYSTEM a\nBUS 2\nEND\nEND\n"
    study, _ = loaded(tmp_path, sub=sub, con="SINGLE BRANCH IN SUBSYSTEM A\nEND\n")
    with pytest.raises(td.InputError, match=r"line 4, .*an earlier subsystem has this name"):
        list(study.outages)


def test_contingencies_that_add_nothing_are_named(tmp_path):
    events = {"OFF": "2 TO BUS 3", "A": "1 TO BUS 2", "SAME": "2 TO BUS 1", "'A'": "2 TO BUS 4"}
    con = "".join(f"CONTINGENCY {k}\nOPEN LINE FROM BUS {v}\nEND\n" for k, v in events.items())
    study, said = loaded(tmp_path, con=con)
    assert study.outages == ("A=1-2", "SAME=1-2", "A (2)=2-4")
    shown = {each["name"]: each for each in tdopf_json("screen", tmp_path / "case.raw")["outages"]}
    assert shown["A"]["min_vm"] == shown["SAME"]["min_vm"] != shown["A (2)"]["min_vm"]
    assert all(each in said for each in ("left out: 'OFF'", "'SAME' as 'A'", "'A (2)'", "no END"))


def test_what_is_monitored(tmp_path):
    mon = """MONITOR BRANCHES IN SUBSYSTEM LOW
    MONITOR BRANCHES
      3 1 A
    END
    MONITOR VOLTAGE RANGE SUBSYSTEM HIGH 1.025 1.05
    MONITOR VOLTAGE DEVIATION ALL BUSES 0.03
    END
    """
    plain = loaded(tmp_path)[0].grid.replace(rating=10.0)
    study, said = loaded(tmp_path, sub=SUB, mon=mon)
    grid = study.grid.replace(rating=10.0)
    assert np.flatnonzero(grid.monitored).tolist() == [1, 6, 8, 9, 10]
    assert "deviation" not in said and np.isinf(grid.v_rise_max).all()
    assert grid.v_drop_max[:7].tolist() == 7 * [0.03]
    flow = td.power_flow(td.without(grid, "3-1:B"))
    over, low = np.asarray(td.loading(grid, flow)) > 1, np.asarray(flow.vm) < 1.025
    found = td.screen(grid, outages="3-1:B")
    assert (
        found.overloads == over[grid.monitored].sum() < td.screen(plain, outages="3-1:B").overloads
    )
    assert 0 < found.voltage_violations == low[:4].sum() < low.sum()


def test_a_bus_with_no_upper_voltage_limit_is_monitored(tmp_path):
    td.write_case(tmp_path / "a.m", td.load_case("ieee30").replace(v_max=np.inf))
    (tmp_path / "a.mon").write_text("MONITOR VOLTAGE RANGE ALL BUSES 0.95 1.05\nEND\n")
    (tmp_path / "a.toml").write_text('case = "a.m"\n[psse]\nmon = "a.mon"')
    assert td.load_case(tmp_path / "a.toml").v_min_outage.tolist() == 30 * [0.95]


def test_a_monitored_interface_counts_what_leaves_each_first_bus(tmp_path):
    mon = """MONITOR INTERFACE 'North exit' RATINGS 120 150 MW
      1 3 A
      MONITOR BRANCH FROM BUS 1 TO BUS 3 CKT B
    END
    MONITOR INTERFACE Low
      MONITOR TIES FROM SUBSYSTEM LOW
    END
    END
    """
    grid = loaded(tmp_path, sub=SUB, mon=mon)[0].grid
    assert grid.topology.interface_names == ("North exit", "Low")
    assert grid.interface_min.tolist() == [-120, -np.inf]
    assert grid.interface_rating_b.tolist() == [150, 0]
    flow = td.power_flow(grid)
    north, low = td.interface_flows(grid, flow)
    row = grid.topology.branch_row
    assert north == approx(flow.p_from[row("1-3:A")] + flow.p_to[row("3-1:B")])
    # All that the subsystem lacks comes in over its ties.
    inside = np.isin(grid.topology.bus_number, [5, 6, 7])
    taken = np.asarray(grid.load_p)[inside].sum()
    made = np.asarray(flow.gen_p)[inside[grid.topology.gen_bus]].sum()
    lost = (flow.p_from + flow.p_to)[row("5-7")]
    assert low == approx(made - taken - lost, abs=1e-5)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("MONITOR INTERFACE X RATING 9 MW\nEND", "has no branch"),
        ("MONITOR INTERFACE X RATING -9 MW\n1 2\nEND", "cannot be negative"),
        ("MONITOR INTERFACE X\n1 2\n2 1\nEND", "the branch 1-2 twice"),
        ("MONITOR VOLTAGE DEVIATION ALL BUSES 3 6", "in p.u."),
    ],
)
def test_a_monitored_limit_that_makes_no_sense(lines, message, tmp_path):
    with pytest.raises(td.InputError, match=message):
        loaded(tmp_path, mon=f"{lines}\nEND\n")


def test_a_file_that_monitors_nothing_is_refused(tmp_path):
    with pytest.raises(td.InputError, match="monitors nothing"):
        loaded(tmp_path, mon="MONITOR BRANCHES IN AREA 9\nEND\n")


@pytest.mark.slow
def test_rows_hold_windings_and_dc_lines(tmp_path, by_rows):
    con = CON.replace("END\nEND", "END\nCONTINGENCY DC\nBLOCK TWOTERMDC LINK\nEND\nEND")
    study, _ = loaded(tmp_path, raw_text(more={"dc": LCC}), con=con, rop=ROP)
    problem = replace(study, taps=(), shunts=()).problem(
        rise=30, islands="drop", violation_price=1e3
    )
    whole = td.opf(problem)
    with by_rows():
        found = td.opf(problem)
    assert found.objective == approx(whole.objective, rel=1e-4) and found.covered.all()
    assert whole.objective > 1.01 * td.opf(study.problem(rise=30, outages="none")).cost


def test_costs_and_governors(tmp_path):
    inl = "1,'1',4,1,0,0.05,0\n2,G1,4,1,0,0.04,0\n2 G2 4 1 0 0\n0\n"
    study, said = loaded(tmp_path, rop=ROP, inl=inl)
    by_unit = 900 + 15 * 20, 2 * (100 + 10 * 40), 50 + 15 * 30 + 0.02 * 30**2, 30 * 10
    problem = study.problem()
    at = Operation(gen_p=np.array([100, 40, 30, 0, 10.0]), gen_q=np.zeros(5), vm=None)
    assert problem._formulation.valuation(at).cost == approx(sum(by_unit))
    assert study.participation.tolist() == [3000, 3750, 0, 0, 0]
    assert "no record of gen:6:1, which takes no share" in said

    (tmp_path / "study.toml").write_text('case = "case.raw"\n[psse]\ndroop = false\nrop = false')
    study = td.load_study(tmp_path / "study.toml")
    assert study.participation.tolist() == [0.05, 0.04, 0, 0, 0] and study.costs is None
    assert loaded(tmp_path, inl=inl.replace("0.0", "1"))[0].participation[:2].tolist() == [15, 14]


def test_faults_in_costs(tmp_path):
    for old, new, message in (
        ("6,1,1,4", "6,2,1,4", "line 9, .*bus 6 has no unit '2'"),
        ("6,1,1,4", "6,1,1,5", "no dispatch table 5"),
        ("4,160,5,1.0,2,1", "3,160,5,1.0,2,1", "a later table is also number 3"),
        ("5,1.0,2,1,2\n", "5,1.0,2,1,3\n", "no cost table 3"),
        (ROP[ROP.index("160,4800") :], "", "line 24: .* cut off"),
    ):
        with pytest.raises(td.InputError, match=message):
            loaded(tmp_path, rop=ROP.replace(old, new))
    study, said = loaded(tmp_path, rop=ROP.replace("6,1,1,4\n", "").replace("0.02", "0.02,3,1.5"))
    assert study.grid.p_min[4] == study.grid.p_max[4] == 40 and "in service for gen:6:1" in said
    assert study.unmodelled == ("exponential costs (gen:2:G2)",)
    grid = loaded(tmp_path, rop=ROP.replace("4,160,5,1.0,2,1", "4,160,5,1.0,2,0"))[0].grid
    assert grid.p_min[4] == grid.p_max[4] == 40


def test_a_study_file_names_other_files(tmp_path):
    saved(tmp_path, con="not a list")
    (tmp_path / "winter.txt").write_text(CON)
    (tmp_path / "lines.csv").write_text("from,to,circuit,rise\n3,1,A,12\n")
    (study := tmp_path / "study.toml").write_text(
        'case = "case.raw"\noutages = ["BANK", "gen:2:g2"]\n[psse]\ncon = "winter.txt"\n'
        '[heat]\nrise = 30\nbranches = "lines.csv"'
    )
    found = td.load_study(study)
    assert found.outages == ("BANK=4-5-6", "gen:2:g2") and found.heat.rise[1] == 12
    study.write_text('case = "ieee30"\n[psse]\nrop = "winter.txt"')
    with pytest.raises(td.InputError, match=r"\[psse\].*\.raw"):
        td.load_study(study)


@pytest.mark.slow
def test_all_trips_a_transformer_whole(tmp_path):
    grid = loaded(tmp_path)[0].grid
    found = td.screen(grid, outages=["all", "all-gens"], islands="drop")
    assert {"4-5-6", "3-7:T1", "gen:2:G2"} < set(found.name) and len(found.name) == 8 + 4
    assert found.lost_generation[found.name == "4-5-6"] == 40
    assert "4-5-6" in td.screen(grid, outages="worst:8", islands="drop").name


@pytest.mark.slow
def test_the_commands_keep_the_files_names(tmp_path):
    case = saved(
        tmp_path, con=CON.replace("BUS 5 TO BUS 4 TO BUS 6 CKT 1", "BUS 7 TO BUS 3 CKT T1"), rop=ROP
    )
    labels = {name.rpartition("=")[0] for name in OUTAGES}
    assert {each["name"] for each in tdopf_json("screen", case)["outages"]} == labels
    shown = tdopf("flow", case, "--outage", "G=1")
    assert "Using case.rop, case.con" in shown.stderr and "2:G2" in shown.stdout
    assert "BIRCH, N/E" in shown.stdout

    found = tdopf_json("opf", case, "--violation-price", 1e4, "--rise", 30)
    assert set(found["outages"]) == labels and found["generator_ids"][1] == "G1"
    assert found["bus_names"][2] == "CEDAR" and "tap:3-7:T1" in str(
        td.load_study(case).problem().names
    )

    tdopf_json("sweep", case, "--samples", 8, "--rise", 30, "--out", tmp_path / "run.h5")
    run = td.read_run(tmp_path / "run.h5")
    assert run.grid.topology == td.load_case(case).topology and set(run["state"][1:]) == labels
    assert run.grid.b_from[1] == approx(-0.05) and run.grid.monitored.dtype == bool


def test_ratings_keep_circuit_ids_as_text(tmp_path):
    grid = loaded(tmp_path, raw_text().replace("'B'", "'@1'"))[0].grid
    (tmp_path / "hours.csv").write_text("ambient,ambient:1-3:A\n20,30\n")
    limits = {"max_temperature": 80.0, "emergency_temperature": 90.0}
    found = td.line_ratings(grid, td.RatedRise(30.0), tmp_path / "hours.csv", **limits)
    assert found.normal_mva[0, 1] < found.normal_mva[0, 2]
    circuits = [row["circuit"] for row in csv.DictReader(io.StringIO(found.csv()))]
    assert circuits[:3] == ["1", "A", "'@1"]


def test_a_written_case_has_the_same_flow(tmp_path):
    study, _ = loaded(tmp_path, raw_text(more={"dc": LCC}), rop=ROP)
    flow = td.power_flow(study.grid)
    with pytest.warns(td.ModelWarning, match="shunt at one end of a branch"):
        td.write_case(tmp_path / "out.m", study, flow)
    again = td.power_flow(td.load_case(tmp_path / "out.m"))
    assert again.vm == approx(flow.vm, abs=1e-8) and again.va == approx(flow.va, abs=1e-6)
