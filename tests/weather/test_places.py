"""Coordinates and routes, and the conductors that are estimated with them."""

import numpy as np
import pandapower as pp
import pytest

import tdopf_jax as td
from tests.cases.case_samples import write_small
from tests.closeness import approx
from tests.commands import tdopf
from tests.weather.samples import BEND, OWN_CONDUCTOR, PLACES, geojson, write_study

STILL = "air = 25\nwind_speed = 0.6096\nirradiance = 1033\nemissivity = 0.5\nabsorptivity = 0.5\n"
POINTS = np.array(list(PLACES.values()))


def loaded(folder, name, text):
    study = write_study(folder, STILL + OWN_CONDUCTOR)
    if name == "buses.geojson":
        study.write_text(study.read_text().replace("buses.csv", name))
    (folder / name).write_text(text, encoding="utf-8")
    return td.load_study(study).grid.topology


def rows(pattern, buses=(1, 2, 3, 4)):
    return "".join(pattern.format(bus, *PLACES[bus]) + "\n" for bus in buses)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("buses.csv", "Bus ID,Bus Name,lng,lat\n" + rows("{0},x,{2},{1}", (4, 2, 3, 1))),
        ("buses.csv", "name;x;y\n" + rows("{0};{2};{1}").replace(".", ",")),
        ("buses.csv", "bus,latitude,longitude\n" + rows("{},{},{}", (1, 2, 3))),
        (
            "buses.geojson",
            geojson(*(({"BusNum": k}, [x]) for k, x in PLACES.items()), kind="Point"),
        ),
    ],
)
def test_coordinates(name, text, tmp_path):
    topology = loaded(tmp_path, name, text)
    np.testing.assert_array_equal(np.column_stack([topology.latitude, topology.longitude]), POINTS)


@pytest.mark.parametrize(
    "own", [{"from": 2, "to": 3, "circuit": 2}, {"row": 4}, {"branch": "2-3:2"}]
)
def test_a_route_names_its_branch(own, tmp_path):
    topology = loaded(tmp_path, "routes.geojson", geojson((own, [PLACES[2], BEND, PLACES[3]])))
    assert topology.route_points[:, 0].tolist() == [3, 3, 3]
    assert tuple(topology.route_points[1, 1:]) == BEND


ROUTE = {"row": 4}, [PLACES[3], BEND, PLACES[2]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("buses.csv", "bus,y,x\n1,5540000,690000\n", "projected"),
        ("buses.csv", "bus,lat,lon\n1,-157.9,21.3\n", "swapped"),
        ("buses.csv", "bus,lon,lat\n" + rows("{},{},{}"), "swapped"),
        ("buses.csv", "bus,lat\n1,50\n", "no column longitude"),
        ("buses.csv", "bus,lat,lon\n1,50,north\n", "line 2"),
        ("buses.csv", "bus,lat,lon\n1,50,0\n1,51,0\n", "already has another place"),
        ("buses.csv", "bus,lat,lon\n9,50,0\n", "no bus of the case"),
        ("routes.geojson", geojson(ROUTE, crs={"properties": {"name": "EPSG:3857"}}), "projected"),
        ("routes.geojson", geojson(ROUTE, ROUTE), "already has a route"),
        ("routes.geojson", geojson(({"id": 7}, ROUTE[1])), "names no branch"),
        ("routes.geojson", geojson(({"row": 4}, [BEND])), "two or more points"),
        ("routes.geojson", geojson(ROUTE)[:-9], "cannot be read as GeoJSON"),
        ("routes.geojson", "[1]", "cannot be read as GeoJSON"),
    ],
)
def test_faults_are_named(name, text, message, tmp_path):
    with pytest.raises(td.InputError, match=message):
        loaded(tmp_path, name, text)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("buses.csv", "bus,lat,lon\n1,53,0\n" + rows("{},{},{}", (2, 3)), "1-2 .*another length"),
        ("buses.csv", "bus,lat,lon\n9,50,0\n" + rows("{},{},{}"), "no bus .9"),
        ("routes.geojson", geojson(({"row": 4}, [BEND, PLACES[2]])), "10 km from its bus"),
    ],
)
def test_doubts_are_named(name, text, message, tmp_path):
    with pytest.warns(td.ModelWarning, match=message):
        loaded(tmp_path, name, text)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_a_nets_geodata_counts_only_if_it_is_a_map(scale, tmp_path):
    net = pp.create_empty_network()
    for north, east in POINTS[:2] * scale:
        pp.create_bus(net, 110, geodata=(east, north))
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 22.0, "243-AL1/39-ST1A 110.0")
    grid = td.load_case(net)
    if scale == 1:
        np.testing.assert_array_equal(grid.topology.longitude, POINTS[:2, 1])
    else:
        with pytest.raises(td.InputError, match=r"geodata is not used.*projected"):
            td.load_study(net, weather=tmp_path / "any.nc")


def test_an_estimate_finds_the_conductor_that_gave_the_data(tmp_path):
    named = td.load_study(write_study(tmp_path, STILL + 'conductor = "Drake"'))
    mva = float(td.ampacity(named.grid, named.heat, 80.0)[0]) * 3**0.5 * 0.110
    own = f"[[heat.branch]]\nrow = 1\nrating = {mva}\nlength = {named.heat.length[0]}"
    with pytest.warns(td.ModelWarning, match="conductors of 4 lines are estimates"):
        study = td.load_study(write_study(tmp_path, f'{STILL}conductor = "auto"\n{own}'))
    assert study.estimated[0] == ("Drake", 1)
    found = np.asarray(td.ampacity(study.grid, study.heat, 80.0)) * 3**0.5 * 0.110
    assert found[:4] == approx([mva, 80, 70, 50], rel=0.1)


def test_estimates_go_to_a_branch_file_that_gives_the_same_lines(tmp_path):
    path = write_study(tmp_path, STILL + 'conductor = "auto"\n')
    assert tdopf("conductors", path, "--out", tmp_path / "own.csv").exit_code == 0
    estimated = td.load_study(path)
    path.write_text(path.read_text() + '[heat]\nbranches = "own.csv"')
    corrected = td.load_study(path)
    assert len(estimated.estimated) == 4 and not corrected.estimated
    np.testing.assert_array_equal(
        *(td.ampacity(x.grid, x.heat, 80.0) for x in (estimated, corrected))
    )
    assert "no conductor to estimate" in tdopf("conductors", path).stderr


def test_every_result_says_that_its_conductors_are_estimates(tmp_path):
    path, said = write_study(tmp_path, STILL + 'conductor = "auto"\n'), "ESTIMATED conductors on 4"
    assert said in " ".join(tdopf("flow", path).stdout.split())
    study = td.load_study(path)
    td.sweep(study.grid, study.heat, samples=2, out=tmp_path / "run.h5")
    assert said in td.write_report(tmp_path / "run.h5").read_text(encoding="utf-8")
    (tmp_path / "air.csv").write_text("air\n20\n")
    limits = {"max_temperature": 80, "emergency_temperature": 100}
    found = td.line_ratings(study.grid, study.heat, tmp_path / "air.csv", **limits)
    assert found.basis.count("estimate") == 4


def test_an_estimate_keeps_the_studys_own_heat_capacity(tmp_path):
    study = td.load_study(write_study(tmp_path, f'{STILL}conductor = "auto"\nheat_capacity = 100'))
    assert study.heat.heat_capacity[:4].tolist() == [100] * 4


def test_a_case_with_no_voltages_gets_no_estimate(tmp_path):
    path = write_study(tmp_path, f'{STILL}conductor = "auto"')
    write_small(tmp_path, "mpc.bus(:, 10) = 0;")
    with (
        pytest.warns(td.ModelWarning, match="an estimate needs baseKV"),
        pytest.raises(td.InputError, match="no line has a conductor"),
    ):
        td.load_study(path)


def test_a_floor_on_the_wind_needs_places(tmp_path):
    write_small(tmp_path)
    path = tmp_path / "study.toml"
    path.write_text(f'case = "small.m"\n[weather]\n{STILL}{OWN_CONDUCTOR}min_wind_speed = 2')
    with pytest.warns(td.ModelWarning, match="min_wind_speed is ignored"):
        td.load_study(path)


def test_a_file_of_routes_leaves_a_nets_other_routes(tmp_path):
    net = pp.create_empty_network()
    for north, east in POINTS[:3]:
        pp.create_bus(net, 110, geodata=(east, north))
    pp.create_ext_grid(net, 0)
    bent = [point[::-1] for point in (PLACES[2], BEND, PLACES[3])]
    pp.create_line(net, 0, 1, 22.0, "243-AL1/39-ST1A 110.0")
    pp.create_line(net, 1, 2, 73.0, "243-AL1/39-ST1A 110.0", geodata=bent)
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "routes.geojson").write_text(geojson(({"row": 1}, [PLACES[1], PLACES[2]])))
    (tmp_path / "study.toml").write_text('case = "net.json"\nroutes = "routes.geojson"')
    points = td.load_case(tmp_path / "study.toml").topology.route_points
    assert points[:, 0].tolist() == [0, 0, 1, 1, 1]
