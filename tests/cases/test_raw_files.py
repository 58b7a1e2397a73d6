"""RAW files of our own, against PSS/E's form of the equations."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tdopf_jax as td
from tests.cases.raw_samples import (
    ROP,
    loaded,
    raw_text,
    record,
    saved,
    spare_power,
    worst_mismatch,
)
from tests.closeness import approx
from tests.commands import tdopf

pytestmark = pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")


def assert_same_grid(ours, theirs, but=()):
    assert ours.topology == theirs.topology
    for name in vars(ours).keys() - {"topology", *but}:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-12, err_msg=name)


@pytest.fixture
def grid(tmp_path):
    return td.load_case(saved(tmp_path))


def test_the_flow_balances_every_bus(grid, path):
    flow = td.power_flow(grid)
    assert worst_mismatch(grid, flow) < 1e-6
    assert np.asarray(flow.vm)[[0, 1, 5]] == approx([1.03, 1.02, 1.01])
    assert flow.loss == approx(np.sum(flow.p_from + flow.p_to))


def test_shunts_trip_with_their_lines(grid):
    assert worst_mismatch(grid, td.power_flow(td.without(grid, "3-1:a")), out=[1]) < 1e-6


def test_names_limits_and_controls(tmp_path):
    study, said = loaded(tmp_path)
    grid, topology = study.grid, study.grid.topology
    assert topology.branch_names == (
        *("1-2", "1-3:A", "3-1:B", "2-4", "3-4", "2-3", "5-7"),
        *("3-7:T1", "4-5-6/1", "4-5-6/2", "4-5-6/3"),
    )
    assert topology.bus_names[1:4] == ("BIRCH, N/E", "CEDAR", "O'DELL")
    assert topology.unit_ids == ("1", "G1", "G2", "G3", "1") and topology.bus_number[-1] == 11
    assert [grid.rating[0], grid.rating_b[0], grid.rating_c[-1]] == [150, 160, 140]
    assert [grid.v_min[0], grid.v_max[0], grid.v_min_outage[0], grid.v_max_outage[0]] == [
        0.94,
        1.06,
        0.88,
        1.12,
    ]
    # The fixed shunt's 8 MVAr are part of the range.
    assert study.shunts == (td.Control(2, -2.0, 28.0, 5.0),)
    (tap,) = study.taps
    assert (tap.row, tap.low, tap.high, tap.step) == approx(
        [7, 0.9 / 0.98, 1.1 / 0.98, 0.0125 / 0.98]
    )
    # By PSS/E's defaults, shunts switch and taps stay.
    assert topology.regulator_names == ("shunt:3", "tap:3-7:T1") and not said
    assert topology.regulators["acts"].tolist() == [True, False]


@pytest.mark.parametrize("revision", [30, 31, 32, 34, 35])
def test_every_revision_gives_the_same_grid(revision, grid, tmp_path):
    study, _ = loaded(tmp_path, raw_text(revision))
    bands = ("v_min", "v_max", "v_min_outage", "v_max_outage") * (revision < 33)
    assert_same_grid(study.grid, grid, but=bands)
    assert study.shunts == (td.Control(2, -2.0, 28.0, 5.0),) and len(study.taps) == 1


@pytest.mark.parametrize(
    "codes", [(2, 1, 1), (3, 1, 1), (1, 2, 1), (1, 3, 1), (1, 1, 2), (2, 3, 2)]
)
def test_every_unit_of_a_transformer(codes, grid, tmp_path):
    study, _ = loaded(tmp_path, raw_text(codes=codes))
    assert_same_grid(study.grid, grid)
    assert (study.taps[0].low, study.taps[0].high) == approx([0.9 / 0.98, 1.1 / 0.98])


def test_lines_rated_by_current_beside_transformers_by_power(tmp_path):
    study, _ = loaded(tmp_path, raw_text().replace("33, 0, 0, 60", "33, 0, 1, 60"))
    grid, flow = study.grid, td.power_flow(study.grid)
    ends = np.hypot([flow.p_from, flow.p_to], [flow.q_from, flow.q_to])
    vm = np.asarray(flow.vm)[np.array([grid.topology.from_bus, grid.topology.to_bus])]
    expected = np.r_[(ends / vm).max(axis=0)[:7] / 150, ends.max(axis=0)[7:] / 120]
    assert td.loading(grid, flow, study.flow_limit) == approx(expected)


def test_a_winding_out_of_service(tmp_path):
    for status, winding in ((4, 0), (2, 1)):
        grid = loaded(tmp_path, raw_text(status=status))[0].grid
        assert worst_mismatch(grid, td.power_flow(grid), open_winding=winding) < 1e-6


@pytest.mark.parametrize(
    ("revision", "table", "factor"),
    [
        (33, ["4, 0.9,1.2, 1.0,1.0, 1.1,0.8"], 0.95),
        (33, ["4, -10,1.5, 0,1.0, 10,1.5"], 1.1),
        (
            35,
            ["4, .7,1,0, .75,1,0, .8,1,0, .85,1,0, .9,1,0, 1,1,0", "1.1,0.8,0.4, 0,0,0"],
            0.95 + 0.1j,
        ),
    ],
)
def test_impedance_correction(revision, table, factor, tmp_path):
    grid = loaded(tmp_path, raw_text(revision, {"table": table}, table=4))[0].grid
    assert worst_mismatch(grid, td.power_flow(grid), factor=factor) < 1e-6


def test_constant_current_and_distributed_generation(tmp_path):
    load = record(7, "2", 1, 1, 1, 0, 0, 20, 8, 0, 0, 1, 1, 0, 6, 2, 1)
    study, _ = loaded(tmp_path, raw_text(34, {"load": [load]}))
    flow = td.power_flow(study.grid)
    vm = float(flow.vm[6])
    assert abs(vm - 1) > 0.02
    expected = (20 + 8j) * vm - (6 + 2j)
    assert spare_power(study.grid, flow)[7] == approx(expected, abs=1e-6)


def test_a_raw_case_holds_its_reactive_limits_by_default(tmp_path):
    text = raw_text().replace("90,-60,1.02", "-20,-60,1.02")
    grid = loaded(tmp_path, text)[0].grid
    flow = td.power_flow(grid)
    assert flow.vm[1] < 1.015 and flow.gen_q[1:3].tolist() == [-20, -20]
    assert worst_mismatch(grid, flow) < 1e-6
    assert td.power_flow(grid, q_limits=False).vm[1] == approx(1.02)


def test_a_flat_start_is_no_solution_however_light_the_load(tmp_path):
    lines = ["0,100,33", "", "", "1,'A',20,3", "2,'B',20", "0", "2,1,1,1,1,0.3", "0", "0"]
    lines += ["1,1,0,0,5,-5,1.04", "0", "1,2,1,0.5,0.5", "Q"]
    assert td.power_flow(loaded(tmp_path, "\n".join(lines))[0].grid).vm[0] == 1.04


def test_a_shunt_with_unequal_steps(tmp_path):
    study, _ = loaded(tmp_path, raw_text().replace("4,5.0", "2,10.0"))
    assert study.shunts == (td.Control(2, -2.0, 28.0, values=(-2.0, 3.0, 8.0, 18.0, 28.0)),)


def test_a_unit_holds_a_remote_bus(tmp_path, path):
    grid = loaded(tmp_path, raw_text().replace("1.01,0,150", "1.01,5,150"))[0].grid
    flow = td.power_flow(grid)
    assert flow.vm[4] == approx(1.01) and worst_mismatch(grid, flow) < 1e-5


LCC = [
    "'LINK',1,5.0,40.0,200.0,0,0,0,'I',0,20,1",
    "2,2,90,5,0,4.0,230,0.35,1.0,1.5,0.5,0.006,0,0,0,'1',0",
    "7,2,90,15,0,4.0,115,0.75,1.0,1.5,0.5,0.006,0,0,0,'1',0",
]
VSC = [
    "'CABLE',1,2.0",
    "3,1,1,150.0,0.99,200,1.0,0,100,0,1,40,-40,0,100",
    "5,2,2,25.0,0.8,100,0,300,100,0,1,40,-40,0,100",
]


def test_a_two_terminal_line(tmp_path, path):
    grid = loaded(tmp_path, raw_text(more={"dc": LCC}))[0].grid
    flow = td.power_flow(grid)
    kiloamps = (np.sqrt(200**2 + 4 * 5 * 40) - 200) / (2 * 5)
    assert [flow.dc_p_from[0], flow.dc_p_to[0]] == approx([40, 200 * kiloamps])
    # With little overlap, a converter's power factor is its DC voltage over the ideal one.
    ideal = 2 * 3 * np.sqrt(2) / np.pi * np.array([230 * 0.35, 115 * 0.75])
    angle = np.arccos(np.array([200 + 5 * kiloamps, 200]) / ideal)
    expected = -np.array([40, 200 * kiloamps]) * np.tan(angle)
    assert [flow.dc_q_from[0], flow.dc_q_to[0]] == approx(expected, rel=2e-3)
    spare = spare_power(grid, flow)
    assert spare[7] == approx(-complex(flow.dc_p_to[0], flow.dc_q_to[0]), abs=1e-6)
    assert spare[2] == approx(complex(40, -flow.dc_q_from[0]), abs=1e-6)
    assert abs(flow.vm[6] - 1) > 0.005 and flow.vm[1] == approx(1.02)


def test_a_vsc_line(tmp_path):
    grid = loaded(tmp_path, raw_text(more={"vsc": VSC}))[0].grid
    flow = td.power_flow(grid, q_limits=False)
    kiloamps = (150 - np.sqrt(150**2 - 4 * 2 * 25.3)) / (2 * 2)
    assert [flow.dc_p_from[0], flow.dc_p_to[0]] == approx([151 * kiloamps + 0.2, 25])
    assert [flow.vm[2], flow.dc_q_to[0]] == approx([0.99, 25 * 0.75])
    assert td.power_flow(grid).dc_q_from[0] == approx(-40)
    assert td.load_case(tmp_path / "case.raw", dc_lines=False).topology.n_dc_line == 0


def test_a_dc_line_that_is_ignored_regulates_nothing(tmp_path):
    remote = [VSC[0], VSC[1].replace("-40,0", "-40,4"), VSC[2]]
    grid = loaded(tmp_path, raw_text(more={"vsc": remote}))[0].grid
    assert "plant:3" in grid.topology.regulator_names
    grid = td.load_case(tmp_path / "case.raw", dc_lines=False)
    assert "plant:3" not in grid.topology.regulator_names


def test_a_dispatch_keeps_dc_lines_at_their_set_points(tmp_path):
    study, _ = loaded(tmp_path, raw_text(more={"dc": LCC}), rop=ROP)
    found, flow = td.opf(study.problem()), td.power_flow(study.grid)
    at_optimum = td.power_flow(study.problem().apply(found.x))
    assert found.feasible and at_optimum.gen_p[5] == approx(-40)
    assert at_optimum.gen_q[5:] == approx([flow.dc_q_from[0], flow.dc_q_to[0]], abs=1e-4)


def station(coupler, feeder=1):
    nodes = [record(node, f"N{node}", 3, 1) for node in (1, 2, 3)]
    switches = [record(1, 2, "1", "BAR", 2, coupler), record(1, 3, "1", "FEED", 2, feeder)]
    terminals = ["3,1,'B',1,'A'", "3,1,'2',7,'T1'", "3,1,'F','1'", "3,1,'S','1'", "3,3,'L','1'"]
    terminals += ["3,2,'B',1,'B'", "3,2,'B',4,'1'"]
    return raw_text(35, {"station": ["1,'CEDAR'", *nodes, "0", *switches, "0", *terminals, "0"]})


def test_open_switches_split_a_bus(grid, tmp_path):
    assert_same_grid(loaded(tmp_path, station(coupler=1))[0].grid, grid)
    study, said = loaded(tmp_path, station(coupler=0))
    topology = study.grid.topology
    assert topology.branch_names == grid.topology.branch_names and "11 from 3" in said
    assert topology.bus_number[topology.from_bus[[2, 4, 7]]].tolist() == [11, 11, 3]
    flow = td.power_flow(study.grid)
    assert flow.p_from[2] == approx(-flow.p_from[4]) and abs(flow.p_from[2]) > 1

    study, said = loaded(tmp_path, station(coupler=1, feeder=0))
    assert "cut off bus 11" in said
    assert td.power_flow(study.grid).loss == approx(
        td.power_flow(
            grid.replace(load_p=grid.load_p.at[2].set(0), load_q=grid.load_q.at[2].set(0))
        ).loss
    )


def test_what_is_not_modelled_is_named(tmp_path):
    more = {
        "mtdc": ["'RING',1,1,1,1", "3,2", "1,3", "1,2"],
        "facts": ["'SERIES',3,4,1", "'STATCOM',7,0,1,0,0,1.0,30"],
        "gne": ["'BOX','MODEL',1,3,11,0,1", "1,1,3", "0,0,0,0,0,0,0,0,0,0", "0", "'A'"],
        "motor": ["4,'1',1", "5,'1',0"],
        "breaker": [record(5, 7, "@1", 0.0, *[0] * 12, 0)],
    }
    names = "DC line 'RING'", "FACTS device 'SERIES'", "GNE device 'BOX'", "at bus 4"
    with pytest.raises(td.InputError, match=".*".join(names)):
        loaded(tmp_path, raw_text(34, more))
    for command in ("flow", "screen", "opf"):
        done = tdopf(command, tmp_path / "case.raw")
        assert done.exit_code == 2 and "--ignore-unmodelled" in done.stderr
    study, said = loaded(tmp_path, raw_text(34, more), ignore_unmodelled=True)
    assert all(each in said for each in names) and "FACTS device at bus 7" in said
    assert td.power_flow(study.grid, q_limits=False).vm[6] == approx(1.0)
    assert not study.grid.in_service[study.grid.topology.branch_row("7-5:@1")]


def with_blanks(text):
    return re.sub(
        r"'[^\n]*?'(?=,|\n)|,", lambda found: found[0] if found[0] != "," else " \t", text
    )


FORMS = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "mark": lambda text: text.encode("utf-8-sig"),
    "blanks": lambda text: with_blanks(text).encode(),
    "defaults": lambda text: (
        re.sub(r"(0\.0[0-9],.*),0,0,0,0,1\n", r"\1\n", text)
        .replace(",0,1,0,0,1,", ",,,,,,")
        .encode()
    ),
    "comments": lambda text: (
        text.replace("\n3,", "\n@! a note\n3,").replace(",5\n", ",5 / it's\n").encode()
    ),
    "exponents": lambda text: text.replace("0.06,", "6.0D-2,").encode(),
    "doubled quotes": lambda text: text.replace("O'D", "O''D").encode(),
    "no Q": lambda text: text.removesuffix("Q\n").encode(),
    "early Q": lambda text: (text[: text.index("0 / END OF SWITCHED")] + "Q").encode(),
    "no revision": lambda text: text.replace(", 33, 0, 0, 60", ",, 0, 0").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_the_same_file(form, grid, tmp_path):
    assert FORMS[form](raw_text()) != raw_text().encode()
    (tmp_path / "OTHER.RAW").write_bytes(FORMS[form](raw_text()))
    assert_same_grid(td.load_case(tmp_path / "OTHER.RAW"), grid)


def test_a_late_revision_without_its_new_sections(grid, tmp_path):
    lines = raw_text(34).replace("END OF LINE", "BEGIN TRANSFORMER DATA").splitlines()
    new = "GENERAL", "RATING", "0 / END OF SYSTEM", "0 / END OF BREAKER", "0 / END OF STATION"
    text = "\n".join(line for line in lines if not line.startswith(new))
    assert_same_grid(loaded(tmp_path, text)[0].grid, grid)


@pytest.mark.parametrize("revision", [30, 35])
def test_a_file_cut_off_at_any_line(revision, tmp_path):
    lines = raw_text(revision).splitlines()
    for count in range(4, len(lines) - 1):
        with pytest.raises(td.InputError, match=f"line {count}: .* cut off"):
            loaded(tmp_path, "\n".join(lines[:count]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("100.0, 33", "100.0, 29", "revision 29. Only revisions 30 to 35"),
        ("100.0, 33", "100.0, 36", "revision 36"),
        ("0, 100.0", "1, 100.0", "changes to a case"),
        ("0, 100.0", "function mpc", "a RAW file begins with"),
        ("'CEDAR',230.0", "'CEDAR',high", "line 6, in the bus data: BASKV is 'high'"),
        ("'CEDAR'", "'CEDAR", "line 6: the quote"),
        ("4,'O'DELL'", "3,'O'DELL'", "line 7, .* an earlier bus 3"),
        ("5,7,'1'", "5,8,'1'", "line 31, in the branch data: J is 8, and there is no such bus"),
        ("'T1',1,1,1", "'T1',4,1,1", "CW is 4, and must be from 0 to 3"),
        ("17,0\n0.98", "17,9\n0.98", "no impedance correction table 9"),
        ("\nQ", "\n1,2\n0", "a record after the last section"),
    ],
)
def test_faults_are_named(old, new, message, tmp_path):
    assert old in raw_text()
    with pytest.raises(td.InputError, match=message):
        loaded(tmp_path, raw_text().replace(old, new, 1))


JUNK = "", "0", "-1", "3", "1e308", "1e-320", "nan", "'", "Q", "/", "\n", "x", "99999999999", "END"


@settings(
    max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(st.data())
def test_damage_gives_a_study_or_an_input_error(tmp_path, data):
    files = {
        "text": station(0)
        .replace("0 / END OF DC", "\n".join([*LCC, "0"]))
        .replace("0 / END OF VSC", "\n".join([*VSC, "0"])),
        "rop": ROP,
        "inl": "1,1,4,1,0,60,0\n2,G1,4,1,0,30,0\n0\n",
        "sub": "SUBSYSTEM A\nJOIN\nAREA 1\nKVRANGE 100 300\nEND\nEND\nEND\n",
        "con": "CONTINGENCY X\nOPEN LINE FROM BUS 4 TO BUS 5 TO BUS 6\n"
        "DISCONNECT BUS 7\nEND\nSINGLE BRANCH IN SUBSYSTEM A\nEND\n",
        "mon": "MONITOR BRANCHES\n1 3 A\nEND\nMONITOR VOLTAGE RANGE SUBSYSTEM A 0.9 1.1\nEND\n",
    }
    kind = data.draw(st.sampled_from([*files, "text", "text", "text"]))
    words = re.split(r"([,\s])", files[kind])
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(st.sampled_from(JUNK))
    try:
        study, _ = loaded(tmp_path, **files | {kind: "".join(words)})
        list(study.outages)
    except td.InputError as error:
        assert "case" in str(error)
    else:
        assert td.contingencies(study.grid, study.outages).branches.shape[0] == len(study.outages)
