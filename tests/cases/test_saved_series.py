"""Weather and times as loggers and forecast centres save them."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import tdopf_jax as td
from tdopf_jax._cases import read_scenarios
from tests import networks

pytestmark = pytest.mark.filterwarnings("error::tdopf_jax._errors.ModelWarning")
FORMATS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]


def read(path):
    return read_scenarios(path, networks.radial())


def packed(path, form, stored, kind="i2", count=None, **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", count or len(stored))
        air = file.createVariable("air", kind, "time")
        air.set_auto_maskandscale(False)
        air.setncatts({"units": "K", "scale_factor": 0.01, "add_offset": 290.0} | attributes)
        air[: len(stored)] = stored
    return path


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("kind", ["i1", "i2", "i4", "f4"])
def test_an_hour_that_was_never_written_is_missing(form, kind, tmp_path):
    whole = read(packed(tmp_path / "a.nc", form, [15, 115], kind, scale_factor=0.001))
    np.testing.assert_allclose(whole.read(0, 2)["ambient"], [16.865, 16.965], rtol=1e-6)
    with pytest.raises(td.InputError, match=r"air\[2\].*missing"):
        read(packed(tmp_path / "b.nc", form, [15, 115], kind, count=3, scale_factor=0.001))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("valid", [np.float32([200, 310]), np.int16([-9000, 2000])])
def test_a_valid_range_of_packed_values(form, valid, tmp_path):
    inside = read(packed(tmp_path / "a.nc", form, [15, 1315], valid_range=valid))
    np.testing.assert_allclose(inside.read(0, 2)["ambient"], [17, 30])
    with pytest.raises(td.InputError, match=r"air\[1\].*missing"):
        read(packed(tmp_path / "b.nc", form, [15, 2315], valid_range=valid))


def test_unsigned_bytes(tmp_path):
    options = {"_Unsigned": "true", "scale_factor": 0.1, "missing_value": np.int8(-1)}
    found = read(packed(tmp_path / "a.nc", FORMATS[1], [-56], "i1", **options))
    np.testing.assert_allclose(found.read(0, 1)["ambient"], [36.85])
    with pytest.raises(td.InputError, match="missing"):
        read(packed(tmp_path / "b.nc", FORMATS[1], [-1], "i1", **options))


@pytest.mark.parametrize(
    ("units", "calendar", "counts", "second", "seconds"),
    [
        ("seconds since 1992-10-8 15:15:42.5 -6:00", "", [0.5, 60.5],
         "1992-10-08T21:16:43+00:00", 60),
        ("hours since 1900-1-1 00:00:0.0", "gregorian", [0, 1], "1900-01-01T01:00:00", 3600),
        ("hours since 2026-01-01 00:00:00 UTC", "", [0, 2], "2026-01-01T02:00:00+00:00", 7200),
        ("hours since 2026-01-01T06", "", [0, 1], "2026-01-01T07:00:00", 3600),
        ("milliseconds since 2026-01-01", "", [0, 1500], "2026-01-01T00:00:01.500000", 1.5),
        ("days since 2024-02-28", "noleap", [0, 1], "2024-03-01T00:00:00", 86400),
        ("days since 2026-01-01", "", [0, 0.04166667], "2026-01-01T01:00:00", 3600),
        # The first record of the NCEP reanalysis, whose calendar is Julian until 1582.
        ("hours since 1-1-1 00:00:0.0", "", [17067066, 17067072], "1948-01-01T00:00:00", 21600),
    ],
)  # fmt: skip
def test_units_of_time(units, calendar, counts, second, seconds, tmp_path):
    time = "time", counts, {"units": units} | ({"calendar": calendar} if calendar else {})
    xr.Dataset({"air": ("time", [5, 6])}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    times = read(tmp_path / "a.nc").times
    assert (times.labels[1], times.intervals().tolist()) == (second, [seconds])


@pytest.mark.parametrize("along", ["time", "step"])
def test_a_forecast_is_stamped_with_the_time_that_it_is_for(along, tmp_path):
    made, hours = np.datetime64("2026-07-01T12", "ns"), np.arange(2) * np.timedelta64(1, "h")
    step = np.timedelta64(6, "h")
    coords = {"time": made, "step": step, "valid_time": (along, made + step + hours)}
    coords[along] = coords[along] + hours
    xr.Dataset({"air": (along, [5, 6])}, coords).to_netcdf(tmp_path / "a.nc")
    assert read(tmp_path / "a.nc").times.labels[0] == "2026-07-01T18:00:00"


@pytest.mark.parametrize("form", FORMATS[:2])
@pytest.mark.parametrize("hours", [1, 3])
def test_one_point_of_a_map(form, hours, tmp_path):
    air = ("time", "latitude", "longitude"), np.arange(hours).reshape(-1, 1, 1)
    point = xr.Dataset({"air": air}, {"latitude": [52.0], "longitude": [13.0]})
    point.to_netcdf(tmp_path / "a.nc", format=form)
    assert read(tmp_path / "a.nc").read(0, 9)["ambient"].tolist() == list(range(hours))
    xr.concat([point, point], "latitude").to_netcdf(tmp_path / "b.nc", format=form)
    with pytest.raises(td.InputError, match="shape"):
        read(tmp_path / "b.nc")


def table(folder, text):
    (folder / "rows.csv").write_text(text, "utf-8")
    return read(folder / "rows.csv")


@pytest.mark.parametrize("under", ["TS,Deg F,km/h", ",[°F],(km/h)", "TS,degF,km/h\n,Avg,WVc"])
def test_a_row_of_units(under, tmp_path):
    found = table(tmp_path, f"timestamp,air,wind_speed\n{under}\n2026-07-01 13:00,86,36").read(0, 9)
    np.testing.assert_allclose([found["ambient"], found["wind_speed"]], [[30], [10]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("air\nfurlongs\n5", "unit 'furlongs'"),
        ("air (K)\ndegF\n300", "two units"),
        ("load_scale\n-\n1", "line 2"),
        ("air\nK\n300\nhot", "line 4"),
    ],
)
def test_what_is_no_row_of_units(text, message, tmp_path):
    with pytest.raises(td.InputError, match=message):
        table(tmp_path, text)


def test_the_clocks_go_forward(tmp_path):
    def intervals(*offsets):
        clocks = "01:30", "01:45", "03:00", "03:15"
        rows = (f"2026-03-29T{at}{offset},5" for at, offset in zip(clocks, offsets, strict=True))
        return table(tmp_path, "\n".join(["time,air", *rows])).times.intervals().tolist()

    assert intervals("+01:00", "+01:00", "+02:00", "+02:00") == [900] * 3
    with pytest.warns(
        td.ModelWarning, match="most are 900 s apart, but '2026-03-29T03:00' is 4500"
    ):
        assert intervals("", "", "", "") == [900, 4500, 900]
    with pytest.raises(td.InputError, match="no offset from UTC"):
        intervals("", "", "+02:00", "+02:00")
