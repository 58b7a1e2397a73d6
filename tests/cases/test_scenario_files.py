import pickle

import h5py
import numpy as np
import pytest
from case_samples import write_small

from tdopf_jax._cases import load_case, read_scenarios
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._physics.thermal import RatedRise

PLAIN = "time,load_scale,load_p:3,gen_p_2,air\n01:00,0.9,55.5,41,-3\n02:00,1.125,61,42,4.5\n"


@pytest.fixture
def grid(tmp_path):
    return load_case(write_small(tmp_path))


@pytest.fixture
def csv(tmp_path, grid):
    def read(text, encoding="utf-8", heat=None):
        (tmp_path / "hours.csv").write_bytes(text.encode(encoding))
        return read_scenarios(tmp_path / "hours.csv", grid, heat)

    return read


@pytest.fixture
def hdf5(tmp_path, grid):
    def read(**datasets):
        with h5py.File(tmp_path / "hours.h5", "w") as file:
            file.update(datasets)
        return read_scenarios(tmp_path / "hours.h5", grid)

    return read


def test_rows_not_named_keep_the_values_of_the_grid(csv):
    scenarios = pickle.loads(pickle.dumps(csv(PLAIN)))
    assert (len(scenarios), scenarios.fields) == (2, ("ambient", "gen_p", "load_p", "load_scale"))
    assert {name: values.tolist() for name, values in scenarios.read(1, 9).items()} == {
        "ambient": [4.5],
        "gen_p": [[0, 42]],
        "load_p": [[0, 20, 61, 15]],
        "load_scale": [1.125],
    }


def test_weather_by_branch(csv):
    speeds = csv("wind_speed:3-2:2,wind_speed\n7,2\n").read(0, 1)["wind_speed"]
    assert speeds.tolist() == [[2, 2, 2, 7, 2]]
    ambient = csv("air_1-3\n9\n", heat=RatedRise(30.0, 12.0)).read(0, 1)["ambient"]
    assert ambient.tolist() == [[12, 9, 12, 12, 12]]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN.upper().replace("\n", "\r"), "utf-16"),
        ("Année 2024, été\n\n" + PLAIN.replace("\n", "\r\n,,,,\r\n"), "cp1252"),
        (PLAIN.replace(",", ";").replace(".", ","), "utf-8-sig"),
        ("# " + PLAIN.replace(",", " "), "ascii"),
        (PLAIN.replace("time", "").replace("load_scale", "Load Scale"), "ascii"),
    ],
)
def test_the_spelling_of_a_file_does_not_count(csv, text, encoding):
    assert csv(text, encoding).digest == csv(PLAIN).digest != csv(PLAIN.replace("55", "56")).digest


def test_an_unknown_column_of_text_is_ignored(csv):
    with pytest.warns(ModelWarning, match="column 'remarks' holds text"):
        noted = csv('remarks,air\n"hot, dry",38\n,20\n7,21\nsee 7,22\n')
    assert noted.digest == csv("air\n38\n20\n21\n22\n").digest


def test_units_in_the_header_are_converted(csv):
    block = csv("Air (°F),load_p:3 [kW],wind speed (m/s)\n86,1500,2\n").read(0, 1)
    assert (block["ambient"], block["load_p"][0, 2], block["wind_speed"]) == (30, 1.5, 2)


@pytest.mark.parametrize("cell", ['"1,061.250"', "1.061,250", "1\xa0061,25", "1'061.25"])
def test_a_thousands_separator_that_can_be_no_decimal_mark(csv, cell):
    assert csv(f"time;load_p:3;time\n1;{cell};2\n").read(0, 1)["load_p"][0, 2] == 1061.25


def test_a_column_with_no_effect_is_announced(tmp_path):
    grid = load_case(write_small(tmp_path, "mpc.gen(2, 8) = 0;"))
    (tmp_path / "hours.csv").write_text("gen_p:2\n5\n")
    with pytest.warns(ModelWarning, match="'gen_p:2' has no effect: the generator is offline"):
        read_scenarios(tmp_path / "hours.csv", grid)


def test_one_column_with_decimal_commas(csv):
    assert csv("load_scale\n0,95\n1,125\n").read(0, 2)["load_scale"].tolist() == [0.95, 1.125]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("load_scal\n1\n", "Did you mean 'load_scale'"),
        ("air,humidity\n1,n/a\n2,80%\n", "column 'humidity': It is unknown"),
        ('load_p:3,air\n"1,200",1\n"1,061.25",1\n', "mix points and commas"),
        ("air (mm)\n1\n", "unit 'mm' is not known"),
        ("load_p:9\n1\n", "needs a bus of the case"),
        ("gen_p:0\n1\n", "generator row from 1 to 2"),
        ("air,ambient\n1,2\n", "repeats the column 'air'"),
        ("air,air\n1,2\n", "appears twice"),
        ("air,wind_speed\n1,-2\nnan,1\n", "(?s)line 3, column air.*line 2, column wind_speed"),
        ("air,wind_speed\n1,\n", "line 2, column wind_speed: the cell is empty"),
        ("wind_speed:1-2\n1\n", "some branches have no wind_speed"),
        ("load_p:3\n1,125\n", "ambiguous"),
        ("time,air\n1,5\nTotal,5\n", "line 3 is a 'Total' row"),
        ("air\n", "no rows"),
        ("time\n1\n", "no column gives a value"),
        ("\n", "empty"),
    ],
)
def test_faults_in_csv_are_named(csv, text, message):
    with pytest.raises(InputError, match=message):
        csv(text)


def test_hdf5_is_read_in_slices(hdf5):
    loads = np.arange(4000, dtype=np.float32).reshape(1000, 4)
    scenarios = hdf5(load_p=loads, air=np.zeros(1000, int), time=np.arange(1000))
    assert len(pickle.dumps(scenarios)) < loads.nbytes / 10
    block = pickle.loads(pickle.dumps(scenarios)).read(998, 1005)
    assert (len(scenarios), block["ambient"].shape, block["load_p"].dtype) == (1000, (2,), float)
    np.testing.assert_array_equal(block["load_p"], loads[998:])
    assert hdf5(load_p=loads + 1, air=np.zeros(1000)).digest != scenarios.digest
    with pytest.raises(InputError, match="has changed"):
        scenarios.read(0, 1)


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ({"load_p": np.ones((4, 3))}, r"shape \(scenarios, 4\)"),
        ({"air": [1.0], "wind_speed": [1.0, 2.0]}, "differ in their number"),
        ({"wind_sped": [1.0]}, "Did you mean 'wind_speed'"),
        ({"gen_v": [[1, 1], [1, np.nan]]}, r"gen_v\[1, 1\]: gen_v must be a finite"),
        ({}, "no scenarios"),
    ],
)
def test_faults_in_hdf5_are_named(hdf5, datasets, message):
    with pytest.raises(InputError, match=message):
        hdf5(**datasets)
