import pickle

import h5py
import numpy as np
import pytest
import xarray as xr
from case_samples import write_small

from tdopf_jax._cases import load_case, read_scenarios
from tdopf_jax._errors import InputError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::tdopf_jax._errors.ModelWarning")
SQUARE = np.arange(16.0).reshape(4, 4)
BY_BUS = ("time", "bus")


@pytest.fixture(params=["h5netcdf", "scipy"])
def read(tmp_path, request):
    grid = load_case(write_small(tmp_path))

    def through_xarray(variables, coords=None, **encoding):
        path = tmp_path / "hours.nc"
        xr.Dataset(variables, coords).to_netcdf(path, engine=request.param, encoding=encoding)
        return pickle.loads(pickle.dumps(read_scenarios(path, grid))).read(0, 9)

    return through_xarray


def test_packed_values_are_unpacked(read):
    packing = {"dtype": "int16", "scale_factor": 0.1, "add_offset": 35.0, "_FillValue": -32767}
    hours = {"time": xr.date_range("2026-07-01", periods=2, freq="h"), "height": 2.0}
    block = read({"ambient": ("time", [30, 41.5])}, hours, ambient=packing)
    np.testing.assert_allclose(block["ambient"], [30, 41.5])


@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"_FillValue": 1e20, "dtype": "float32"},
        {"missing_value": -999, "dtype": "int16", "scale_factor": 0.5},
    ],
)
def test_a_missing_value_is_no_load(read, encoding):
    loads = np.where(SQUARE == 6, np.nan, SQUARE)
    with pytest.raises(InputError, match=r"load_p\[1, 2\]: .*missing"):
        read({"load_p": (BY_BUS, loads)}, load_p=encoding)


@pytest.mark.parametrize(
    "coords",
    [{"bus": [3, 1, 4, 2]}, {"bus": ["East; 3", "Süd", "West", "O'Hare 50%"]}, {"bus": [*"3142"]}],
)
def test_columns_follow_their_coordinate(read, coords):
    block = read({"load_p": (BY_BUS, SQUARE), "load_q": (BY_BUS[::-1], SQUARE.T)}, coords)
    np.testing.assert_array_equal([block["load_p"], block["load_q"]], [SQUARE[:, [1, 3, 0, 2]]] * 2)


@pytest.mark.parametrize("names", [("bus", "time"), ("bus", "k"), ("place", "time")])
def test_dimensions_are_told_by_name(read, names):
    np.testing.assert_array_equal(read({"load_p": (names, SQUARE)})["load_p"], SQUARE.T)


def test_rows_that_a_coordinate_leaves_out_keep_their_values(read):
    block = read(
        {
            "load_p": (("time", "site"), [[7.0]]),
            "gen_p": (("time", "gen"), [[1.0, 2]]),
            "air": (("time", "branch"), [[9.0, 8]]),
        },
        {"bus": ("site", [3]), "gen": [2, 1], "branch": ["3-2:2", "1-2"]},
    )
    assert {name: values[0].tolist() for name, values in block.items()} == {
        "load_p": [0, 20, 7, 15],
        "gen_p": [2, 1],
        "ambient": [8, 25, 25, 9, 25],
    }


@pytest.mark.parametrize(
    ("field", "unit", "given", "ours"),
    [
        ("ambient", "degF", 86, 30),
        ("ambient", "K", 303.15, 30),
        ("ambient", "°C", 30, 30),
        ("ambient", "degrees_Celsius", 30, 30),
        ("wind_speed", "m s**-1", 2, 2),
        ("wind_speed", "km/h", 36, 10),
        ("wind_angle", "radians", np.pi / 2, 90),
        ("irradiance", "kW m-2", 0.9, 900),
        ("load_scale", "%", 95, 0.95),
    ],
)
def test_units_are_converted(read, field, unit, given, ours):
    assert read({field: ("time", [given], {"units": unit})})[field] == pytest.approx([ours])


@pytest.mark.parametrize(
    ("variables", "coords", "message"),
    [
        ({"irradiance": ("time", [9], {"units": "J m**-2"})}, {}, "unit 'J m.*' is not known"),
        ({"load_p": (BY_BUS, SQUARE)}, {"bus": [1, 2, 3, 9]}, "no bus 9"),
        ({"load_p": (BY_BUS, SQUARE)}, {"bus": [1, 2, 3, 3]}, "a bus twice"),
        ({"load_p": (("time", "gen"), SQUARE)}, {}, "runs along 'gen'"),
        ({"air": ("branch", np.ones(5))}, {}, "runs along 'branch'"),
        ({"air": ("time", [9], {"valid_range": [10, 50]})}, {}, "missing"),
        ({"air": ("time", [9]), "humidity": ("time", [9])}, {}, "unknown dataset 'humidity'"),
        ({"load_p": (("a", "b"), SQUARE)}, {}, "is square"),
        ({"load_p": (BY_BUS, SQUARE)}, {"bus": [*"abcd"]}, "None of its bus labels"),
    ],
)
def test_what_cannot_be_matched_is_refused(read, variables, coords, message):
    with pytest.raises(InputError, match=message):
        read(variables, coords)


@pytest.mark.parametrize(
    ("variables", "coords", "message"),
    [
        ({"load_p": (BY_BUS, SQUARE)}, {"bus": range(4)}, "rows from 0"),
        ({"load_p": (BY_BUS, SQUARE), "remarks": ("time", [*"abcd"])}, {}, "'remarks' is text"),
    ],
)
def test_a_guess_is_announced(read, variables, coords, message):
    with pytest.warns(ModelWarning, match=message):
        np.testing.assert_array_equal(read(variables, coords)["load_p"], SQUARE)


def test_plain_hdf5_has_coordinates_and_units_too(tmp_path):
    with h5py.File(tmp_path / "hours.h5", "w") as file:
        file.update(load_p=SQUARE, bus=[4, 3, 2, 1])
        file["load_p"].attrs["units"] = "kW"
    block = read_scenarios(tmp_path / "hours.h5", load_case(write_small(tmp_path))).read(1, 3)
    np.testing.assert_allclose(block["load_p"], SQUARE[1:3, ::-1] / 1e3)
