"""Named conductors, and the ratings that rest on them."""

import csv
from importlib.resources import files

import numpy as np
import pytest

import tdopf_jax as td
from tests.closeness import approx

pytestmark = pytest.mark.filterwarnings("error::tdopf_jax._errors.ModelWarning")
TABLE = files("tdopf_jax._cases.study_file").joinpath("conductors.csv").read_text("utf-8")
RATED = [row for row in csv.DictReader(TABLE.splitlines()) if row["ampacity_a"]]
MAKERS = "air = 25\nwind_speed = 0.6096\nirradiance = 1033\nemissivity = 0.5\nabsorptivity = 0.5"
LIMITS = {"max_temperature": 75, "emergency_temperature": 100}


def study_of(folder, weather, lines=1, by_branch=""):
    """Parallel lines, and then a transformer."""
    branches = "1 2 0.002753 0.018 0 400 0 0 0 0 1 -360 360;" * lines
    (folder / "line.m").write_text(
        "function mpc = line\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 300 0 0 0 1 1 0 230 1 1.1 0.9;"
        " 3 1 1 0 0 0 1 1 0 20 1 1.1 0.9];\n"
        "mpc.gen = [1 400 0 500 -500 1.05 100 1 900 0];\n"
        f"mpc.branch = [{branches} 2 3 0.01 0.1 0 40 0 0 1 0 1 -360 360];\n"
    )
    (folder / "line.toml").write_text(f'case = "line.m"\n[weather]\n{weather}\n{by_branch}')
    return td.load_study(folder / "line.toml")


def test_each_conductor_has_its_makers_ampacity(tmp_path):
    tables = "".join(
        f'[[heat.branch]]\nrow = {row}\nconductor = "{each["name"].upper()}"\n'
        for row, each in enumerate(RATED, 1)
    )
    study, off = study_of(tmp_path, MAKERS, len(RATED), tables), {}
    for column, limit in (("ampacity_a", 75.0), ("ampacity_200c_a", 200.0)):
        ours = np.asarray(td.ampacity(study.grid, study.heat, limit))
        for each, amperes in zip(RATED, ours, strict=False):
            if each[column] and abs(error := amperes / float(each[column]) - 1) > 0.01:
                off[each["name"], limit] = round(100 * error, 1)
    # The maker rounds to 5 A, which is 2.7% of the smallest conductor's rating.
    assert len(RATED) == 129 and off == {("Sparrow", 75.0): -1.0}


RELEASED = (
    "48-AL1/8-ST1A", "94-AL1/15-ST1A", "122-AL1/20-ST1A", "149-AL1/24-ST1A", "184-AL1/30-ST1A",
    "243-AL1/39-ST1A", "382-AL1/49-ST1A", "490-AL1/64-ST1A", "Raven", "Penguin", "Partridge",
    "Linnet", "Ibis", "Hawk", "Dove", "Grosbeak", "Drake", "Tern", "Rail", "Cardinal", "Curlew",
    "Bluejay", "Bittern", "Pheasant", "Lapwing", "Falcon", "Bluebird",
)  # fmt: skip


def test_each_released_conductor_is_still_known_and_its_data_suit_its_size():
    rows = {row["name"]: row for row in csv.DictReader(TABLE.splitlines())}
    for name in RELEASED:
        squared = (float(rows[name]["diameter_mm"]) / 1e3) ** 2
        assert 1.4e6 < float(rows[name]["heat_capacity_j_m_k"]) / squared < 1.8e6, name
        assert 5.1e-5 < float(rows[name]["dc20_ohm_km"]) * squared < 5.9e-5, name


def test_a_near_miss_gets_a_suggestion(tmp_path):
    for typed, meant in (("drak", "Drake"), ("243-al1/39-st1", "243-AL1/39-ST1A")):
        with pytest.raises(td.InputError, match=f"Did you mean '{meant}'"):
            study_of(tmp_path, f'{MAKERS}\nconductor = "{typed}"')


def test_a_named_conductors_rating_does_not_depend_on_the_length(tmp_path):
    with pytest.warns(td.ModelWarning, match=r"branch 1-2 \(90 km, against 20.3\)"):
        long = study_of(tmp_path, f'{MAKERS}\nconductor = "Drake"\nlength_km = 90')
    near = study_of(tmp_path, f'{MAKERS}\nconductor = "Drake"\nlength_km = 21')
    (drake,) = (float(each["ampacity_a"]) for each in RATED if each["name"] == "Drake")
    for study in (long, near):
        assert td.ampacity(study.grid, study.heat, 75.0)[0] == approx(drake, rel=0.01)


def ratings(folder, rows, weather="air = 40\nwind_speed = 0.61\nirradiance = 1000"):
    study = study_of(folder, f'{weather}\nconductor = "Drake"')
    (folder / "hours.csv").write_text(rows)
    return td.line_ratings(study.grid, study.heat, folder / "hours.csv", **LIMITS)


@pytest.mark.parametrize(
    ("field", "mark"),
    [("wind_speed", 999), ("wind_speed", 99), ("air", -99), ("air", 99.9), ("irradiance", -99),
     ("irradiance", 9999), ("wind_angle", 999)],
)  # fmt: skip
def test_a_loggers_mark_for_a_gap_is_no_weather(field, mark, tmp_path):
    with pytest.raises(td.InputError, match=f"line 3, column {field}: .* not {mark}"):
        ratings(tmp_path, f"{field}\n20\n{mark}")


def test_a_pyranometer_reads_below_zero_at_night(tmp_path):
    found = ratings(tmp_path, "air,wind_speed,wind_angle,irradiance\n18,1,90,-1.4\n18,1,90,0")
    assert found.normal_a[0, 0] == found.normal_a[1, 0] == approx(1234, rel=0.015)


def test_ratings_need_the_sun_and_name_their_basis(tmp_path):
    with pytest.raises(td.InputError, match="too high by day"):
        ratings(tmp_path, "air\n35", "air = 40\nwind_speed = 0.61")
    found = ratings(tmp_path, "air,irradiance\n35,0", "air = 40\nwind_speed = 0.61")
    assert [row["basis"] for row in csv.DictReader(found.csv().splitlines())] == [
        "conductor",
        "rise",
    ]
