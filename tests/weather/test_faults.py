"""Files that were once rated too high, or refused. The right figures are linerate's."""

import json
import shutil

import h5py
import numpy as np
import pytest

import tdopf_jax as td
from tests.closeness import approx
from tests.commands import tdopf
from tests.places import FAULTS
from tests.weather.samples import SQUARE, geojson

pytestmark = pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
LIMITS = {"max_temperature": 75, "emergency_temperature": 100}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for kind in ("weather", "maps"):
        shutil.copytree(FAULTS / kind, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def amperes(study, file, keys=""):
    """Of the first line, with more keys under the study's [weather]."""
    study.write_text(study.read_text().replace("[weather]\n", f"[weather]\n{keys}\n"))
    loaded = td.load_study(study, weather=file)
    found = td.line_ratings(loaded.grid, loaded.heat, weather=loaded.weather, **LIMITS)
    return found.normal_a[:, 0]


def test_an_atlite_cutout_gives_its_wind_and_sun(folder):
    found = amperes(folder / "site_wind.toml", "cutout.nc", f"{SQUARE}line_height = 100")
    assert found == approx([872.3, 923.4, 956.8], abs=0.3)


def test_a_wind_with_no_direction_blows_along_the_line(folder):
    assert amperes(folder / "wx.toml", "speed.nc")[0] == approx(923, abs=1)
    assert amperes(folder / "wx.toml", "speed.nc", "wind_angle = 90")[0] == approx(1461, abs=1)


def test_a_projected_wind_must_say_its_axes(folder):
    with pytest.raises(td.InputError, match="wind_axes"):
        amperes(folder / "wx.toml", "hrrr_noflag.nc")
    found = amperes(folder / "wx.toml", "hrrr_noflag.nc", 'wind_axes = "grid"')
    assert found[0] == approx(923, rel=5e-3)


def test_a_wind_from_above_is_scaled_down(folder):
    scaled = amperes(folder / "wx.toml", "w100.nc")[0]
    unscaled = amperes(folder / "wx.toml", "w100.nc", "line_height = 100")[0]
    assert unscaled == approx(1561, abs=1)
    assert scaled < 0.92 * unscaled


def test_the_sun_of_gfs_is_a_mean_since_the_last_six_hours(folder):
    found = amperes(folder / "site.toml", "gfs_from_1.nc", SQUARE)
    assert found[[5, 10]] == approx([997.5, 925.5], abs=0.3)


def test_the_sun_of_era5_land_is_a_sum_since_midnight(folder):
    first, *rest = amperes(folder / "site.toml", "land_day.nc", SQUARE)
    assert rest == approx([1022.5, 1019.5, 1019.5, 1022.5, 1028.2], abs=0.3)
    # The file lacks the sum an hour before its first, so it has only that day's mean sky.
    assert 1020 < first <= 1028.2


def test_horizontal_sunlight_is_turned_to_the_conductor(folder):
    assert amperes(folder / "wx.toml", "inst.nc").min() < 920


@pytest.mark.parametrize(("file", "least"), [("land.nc", 1019.5), ("gfs.nc", 925.5)])
def test_every_hour_of_a_running_sum_or_a_forecast_is_rated(folder, file, least):
    found = amperes(folder / "site.toml", file, SQUARE)
    assert len(found) == len(td.load_study("site.toml", weather=file).weather)
    assert found.min() == approx(least, abs=0.3)
    assert found.max() == approx(1044.5, abs=0.1)  # at night


def test_the_data_stores_zip_is_read_whatever_its_name(folder):
    assert amperes(folder / "site.toml", "download.nc", SQUARE) == approx([925.4] * 2, abs=0.3)


def test_a_local_time_needs_its_zone(folder):
    study = td.load_study("wx.toml")

    def rated(**zone):
        return td.line_ratings(
            study.grid, study.heat, "local.csv", weather=study.weather, **LIMITS, **zone
        )

    with pytest.raises(td.InputError, match="timezone"):
        rated()
    assert rated(timezone="America/Los_Angeles").normal_a[0, 0] == approx(869, abs=1)


def valley(study):
    loaded = td.load_study(study, weather="forecast.nc")
    return td.line_ratings(
        loaded.grid, loaded.heat, weather=loaded.weather, **LIMITS | {"max_temperature": 80}
    ).normal_a


def test_a_counter_does_not_outrank_the_buses_names(folder):
    with pytest.raises(td.InputError, match=r"\bid\b.*\bname\b"):
        valley("idname.toml")


def test_a_route_in_a_geometry_collection(folder):
    nested = valley("collection.toml")
    routes = json.loads((folder / "coll.geojson").read_text())
    for feature in routes["features"]:
        (feature["geometry"],) = feature["geometry"].get("geometries", [feature["geometry"]])
    (folder / "coll.geojson").write_text(json.dumps(routes))
    np.testing.assert_array_equal(nested, valley("collection.toml"))
    assert np.abs(nested / valley("valley.toml") - 1).max() > 0.2


def test_a_route_of_too_many_points_is_refused(folder):
    points = np.linspace((45.32, 4.31), (45.41, 4.62), 20_001).tolist()
    (folder / "coll.geojson").write_text(geojson(({"row": 1}, points)))
    with pytest.raises(td.InputError, match="20,000"):
        td.load_study("collection.toml")


def test_a_utilitys_headers_and_numbers(folder):
    expected = valley("valley.toml")
    _, *rows = (folder / "buses.csv").read_text().splitlines()
    header = "Bus No,Substation Latitude,Substation Longitude"
    (folder / "buses.csv").write_text("\n00".join([header, *rows]))
    np.testing.assert_array_equal(valley("valley.toml"), expected)


def test_lengths_in_miles(folder):
    plain = (folder / "valley.toml").read_text()
    (folder / "metric.csv").write_text(f"row,length (km)\n2,{55 * 1.609344}\n")
    for name in ("miles", "metric"):
        (folder / f"{name}.toml").write_text(f'{plain}[heat]\nbranches = "{name}.csv"')
    np.testing.assert_allclose(valley("miles.toml"), valley("metric.toml"))


def test_dates_as_a_spreadsheet_saves_them(folder):
    words = "ratings", "sun.toml", "--scenarios", "us.csv", "--emergency-temperature", 100
    study = folder / "sun.toml"
    study.write_text(f'timezone = "UTC"\n{study.read_text()}')
    ambiguous = tdopf(*words)
    assert ambiguous.exit_code == 2
    assert "day" in ambiguous.stderr and "month" in ambiguous.stderr

    def ratings(*times):
        (folder / "us.csv").write_text("time,air\n" + "".join(f"{each},30\n" for each in times))
        return [line.split(",")[1:] for line in tdopf(*words).stdout.splitlines()]

    expected = ratings("2026-07-13T00:00Z", "2026-07-13T13:00Z")
    assert len(expected) == 17
    assert ratings("7/13/2026 0:00", "7/13/2026 1:00 PM") == expected
    assert ratings("13.07.2026 00:00", "13.07.2026 13:00") == expected


@pytest.mark.parametrize("command", ["ratings", "sweep", "opf"])
@pytest.mark.slow
def test_a_run_says_where_its_weather_came_from(folder, command):
    words = command, "wx.toml", "--weather", "speed.nc", "--out", "run.h5"
    if command == "ratings":
        limits = "--max-temperature", 75, "--emergency-temperature", 100
        done = tdopf(*words, *limits, "--report", "run.html")
    else:
        done = tdopf(*words)
        tdopf("report", "run.h5", "--out", "run.html")
    assert done.exit_code == 0, done.stderr
    with h5py.File(folder / "run.h5") as file:
        stored = "".join(map(str, file.attrs.values()))
    for text in (done.stdout + done.stderr, stored, (folder / "run.html").read_text()):
        assert "Wind: si10 in speed.nc, at 10 m." in text
        assert "not in the files, so along each line" in text
