import numpy as np
import pytest
from case_samples import write_small

from tdopf_jax._cases import load_study
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._opf.settings import Control
from tdopf_jax._physics.thermal import Ieee738, RatedRise

pytestmark = pytest.mark.filterwarnings("error::tdopf_jax._errors.ModelWarning")
WEATHER = "[weather]\nair = 35\nwind_speed = 0.6\n"
FROM_CSV = '[heat]\nrise = 30\nbranches = "lines.csv"\n'
UNRATED = "mpc.branch(:, 6) = 0;"


@pytest.fixture
def study(tmp_path):
    def load(toml="", statements="", csv=b""):
        write_small(tmp_path, statements)
        (tmp_path / "lines.csv").write_bytes(csv)
        (tmp_path / "study.toml").write_text('case = "small.m"\n' + toml, encoding="utf-8-sig")
        return load_study(tmp_path / "study.toml")

    return load


def test_the_built_in_study():
    study = load_study("ieee30")
    topology = study.grid.topology
    assert [topology.branch_names[tap.row] for tap in study.taps] == [
        "6-9",
        "6-10",
        "4-12",
        "28-27",
    ]
    assert [shunt.row + 1 for shunt in study.shunts] == [10, 12, 15, 17, 20, 21, 23, 24, 29]
    assert study.grid.shunt_b[9] == 19
    assert study.valve_point_costs.polynomial[0].tolist() == [150, 2, 0.0016]
    assert study.valve_point_costs.valve_f.tolist() == [0.063, 0.098, 0, 0, 0, 0]
    assert (study.valve_point_costs.polynomial[2:] == study.costs.polynomial[2:]).all()
    assert (study.heating().rise, study.penalty, study.search.start) == (30, 1e6, "random")


def test_a_study_can_vary_the_built_in_one(tmp_path):
    (tmp_path / "hot.toml").write_text('case = "ieee30"\nheat.ambient = 40\nsearch.trials = 2')
    study = load_study(tmp_path / "hot.toml")
    assert (study.heat.rise, study.heat.ambient, len(study.taps)) == (30, 40, 4)
    assert (study.name, study.search.trials, study.search.particles) == ("hot", 2, 30)


def test_limits_and_controls(study):
    loaded = study(
        'outages = ["2-3:2", "all", "worst:2"]\n'
        'taps = [{branch = "3-4", min = 0.9, max = 1.1, step = 0.0125}]\n'
        "heat.branch = [{row = 2, max_temperature = 60, rating = 33}]\n"
        '[limits]\nflow = "series"\noutage_rating = "b"\nmax_temperature = 80\n'
        "load_vmax = 1.04\ndefault_rating = 55",
        "mpc.branch(1:2, 6) = 0;",
    )
    assert loaded.outages == ("2-3:2", "all", "worst:2")
    assert loaded.taps == (Control(4, 0.9, 1.1, 0.0125),)
    assert (loaded.flow_limit, loaded.outage_rating, loaded.heat) == ("series", "B", None)
    assert loaded.max_temperature.tolist() == [80, 60, 80, 80, 80]
    assert loaded.grid.rating.tolist() == [55, 33, 70, 50, 40]
    assert loaded.grid.v_max.tolist() == [1.1, 1.1, 1.04, 1.04]


def test_a_missing_length_follows_from_the_resistance(study):
    heat = study(
        WEATHER + 'conductor = "243-AL1/39-ST1A"\n[heat]\nreference = 20\nbranch = ['
        '{branch = "1-3", bundle = 2, resistance_per_km = 0.1}, '
        "{from = 2, to = 3, diameter = 0.0218, length_km = 7},"
        '{from = 2, to = 3, circuit = 2, conductor = "none"}]'
    ).heat
    assert isinstance(heat, Ieee738)
    np.testing.assert_array_equal(heat.diameter, [0.0218] * 3 + [np.nan] * 2)
    ohms_per_unit = 110**2 / 100
    expected = [0.02 * ohms_per_unit / 0.1188, 0.03 * ohms_per_unit * 2 / 0.1, 7]
    np.testing.assert_allclose(heat.length[:3], 1e3 * np.array(expected))


def test_a_standard_conductor_is_taken_to_the_reference_temperature(study):
    heat = study(WEATHER + 'conductor = "243-AL1/39-ST1A"').heat
    assert heat.length[0] == pytest.approx(1e3 * 2.42 / (0.1188 * 253.1 / 248.1))


def test_a_length_cannot_follow_from_base_kv_of_zero(study):
    with pytest.raises(InputError, match=r"branch 1-2, .* has baseKV 0"):
        study(WEATHER + 'conductor = "243-AL1/39-ST1A"', "mpc.bus(:, 10) = 0;")


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("[heat]\nrize = 3", "unknown key 'rize'. Did you mean 'rise'"),
        ("[heat]\nrise = nan", "rise must be a finite number"),
        ("[heat]\nrise = true", "rise must be a number"),
        ("heat = 30", r"heat must be a table, headed \[heat\]"),
        ('outages = ["1-4"]', "no branch '1-4'"),
        ("[search]\nparticles = 2", "particles must be a whole number from 4"),
        ('[search]\npolish = "no"', "true or false"),
        ("[[shunts]]\nbus = [3, 3]\nmin = 0\nmax = 1", "bus 3 is already a control"),
        ("[[shunts]]\nbus = 9\nmin = 2\nmax = 1", "(?s)no bus 9.*above max"),
        ("[[valve_point]]\nbus = 3\na = 1", "(?s)b and c and e and f must.*0 generators"),
        ("[weather]\nair = 300\nwind_speed = 1", "air must be from -100 to 100 °C"),
        ("[weather]\nair = 30", "wind_speed must be given"),
        (WEATHER, "no line has a conductor"),
        (WEATHER + "diameter = 0.02", "needs a length or a resistance_per_km"),
        ("heat.branch = [{row = 1, diameter = 0.02}]", r"need a \[weather\] table"),
        ('heat.branch = [{row = 1, branch = "1-3", rise = 1}]', "name different branches"),
        ("[limits]\nload_vmin = 1.2", "above the upper one at bus 3, 4"),
        ("name = ", "not valid TOML"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a" + ".a" * 5000 + " = 1", "nested too deeply"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_are_named(study, toml, message):
    with pytest.raises(InputError, match=message):
        study(toml)


@pytest.mark.parametrize(
    "csv",
    [
        b"branch,rise,rating\n1-2,41.5,\n2-3:2,20,66.5\n",
        "Leitungen Süd\r\rFrom;TO;Circuit;Rise;Rating\r;;\r2;1;;41,5\r3;2;2;20;66,5".encode(
            "cp1252"
        ),
        "Row\tRise\tRating\tNote\r\n1\t41.5\t\tü\r\n\r\n4\t20\t66.5\t\r\n".encode("utf-16"),
        '\ufeffrow, from, to, rise, rating,\n1, 1, 2,"41,5",,\n4, 3, 2, 20,"66,5",\n'.encode(),
    ],
    ids=["plain", "german", "unicode-text", "quoted"],
)
def test_a_branch_file_reads_the_same_however_it_was_saved(study, csv):
    loaded = study(FROM_CSV, csv=csv)
    assert loaded.heat.rise.tolist() == [41.5, 30, 30, 20, 30]
    assert loaded.grid.rating.tolist() == [90, 80, 70, 66.5, 40]


@pytest.mark.parametrize(
    ("csv", "message"),
    [
        (b"branch;rating\n1-2;1.200\n", "'1.200' .line 2, column rating. is ambiguous"),
        (b'branch,rating\n1-2,"1,200"\n', "is ambiguous"),
        (b"branch;rating;rise\n1-2;1.200;3,5\n", "mix points and commas"),
        (b"branch,rating\n1-2,12,5\n", "line 2 has more values"),
        (b"branch,ratng\n1-2,5\n", "Did you mean 'rating'"),
        (b"branch,condutor\n1-2,none\n", "Did you mean 'conductor'"),
        (b"from,to,rise\n2,3,5\n3,2,6\n", "line 3: branch 2-3 already has its rise from line 2"),
        (b"branch,rise\n1-2,hot\n1-3,-1\n", "(?s)line 2, column rise.*line 3: rise must"),
        (b"1,2,30\n", "no header"),
    ],
)
def test_faults_in_a_branch_file_are_named(study, csv, message):
    with pytest.raises(InputError, match=message):
        study(FROM_CSV, csv=csv)


def test_an_unknown_column_of_text_in_a_branch_file_is_ignored(study):
    with pytest.warns(ModelWarning, match="column 'owner' holds text"):
        assert study(FROM_CSV, csv=b"branch,owner,rise\n1-2,North,9\n").heat.rise[0] == 9


def test_units_in_the_header_of_a_branch_file(study):
    csv = b"Branch,Rating (kVA),Diameter [mm],Length (km)\n1-2,55000,21.8,7\n"
    loaded = study(FROM_CSV + WEATHER, csv=csv)
    values = loaded.grid.rating[0], loaded.heat.diameter[0], loaded.heat.length[0]
    assert values == pytest.approx((55, 0.0218, 7000))
    with pytest.raises(InputError, match="unit 'a' is not known for rating"):
        study(FROM_CSV, csv=b"branch,rating (A)\n1-2,470\n")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("row = 1, thermal_resistance = 9", "1-2 has a conductor"),
        ("row = 5, length = 9", "3-4 has no"),
    ],
)
def test_a_value_by_branch_that_goes_unused_is_announced(study, entry, message):
    with pytest.warns(ModelWarning, match=message):
        study(f"heat.branch = [{{{entry}}}]\n" + WEATHER + 'conductor = "243-AL1/39-ST1A"')


def test_overrides(study):
    bare = study()
    assert bare.heating() is None
    assert vars(bare.heating(ambient=40)) == vars(RatedRise(0.0, 40.0))
    weather = study(WEATHER + "diameter = 0.02\nlength = 900").heating(rise=10, ambient=5)
    assert (weather.rise, weather.air, weather.wind_speed) == (10, 5, 0.6)
    with pytest.raises(InputError, match="finite"):
        bare.heating(rise=float("nan"))


def test_heating_needs_ratings(study):
    with pytest.raises(InputError, match="default_rating"):
        study(statements=UNRATED).heating(rise=30)
    assert study(statements=UNRATED).heating(rise=0).rise == 0
    with pytest.warns(ModelWarning, match="4 of 5 branches"):
        study("heat.branch = [{row = 1, thermal_resistance = 9}]", UNRATED).heating(rise=30)
