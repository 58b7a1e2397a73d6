"""The small case on a map, with gridded weather beside it."""

import json

import tdopf_jax as td
from tests.cases.case_samples import write_small

PLACES = {1: (50.02, -0.31), 2: (50.13, -0.08), 3: (49.87, 0.07), 4: (49.87, 0.07)}
BEND = 50.21, 0.33
DIAMETER, OHMS = 0.0218, 1.2e-4
OWN_CONDUCTOR = f"diameter = {DIAMETER}\nresistance_per_km = {1e3 * OHMS}\nheat_capacity = 800\n"
SQUARE = "horizontal_sun = false\n"
"""As linerate takes an irradiance."""
LIMITS = {"max_temperature": 80.0, "emergency_temperature": 100.0}
ROUTES = [[PLACES[1], PLACES[2]], [PLACES[1], PLACES[3]], [PLACES[2], PLACES[3]]]
ROUTES.append([PLACES[3], BEND, PLACES[2]])


def geojson(*features, kind="LineString", **more):
    """Each feature is its properties and its points, the latitude first."""

    def geometry(points):
        listed = [list(point[::-1]) for point in points]
        return {"type": kind, "coordinates": listed[0] if kind == "Point" else listed}

    listed = [{"properties": own, "geometry": geometry(points)} for own, points in features]
    return json.dumps({"type": "FeatureCollection", "features": listed, **more})


def write_study(folder, weather=OWN_CONDUCTOR, places=PLACES):
    write_small(folder)
    rows = "".join(f"{bus},{north},{east}\n" for bus, (north, east) in places.items())
    (folder / "buses.csv").write_text(f"bus,lat,lon\n{rows}")
    route = {"branch": "3-2:2"}, [places[3], BEND, places[2]]
    (folder / "routes.geojson").write_text(geojson(route))
    (folder / "study.toml").write_text(
        'case = "small.m"\ncoordinates = "buses.csv"\nroutes = "routes.geojson"\n'
        f"[weather]\n{weather}"
    )
    return folder / "study.toml"


def saved(folder, *datasets, **options):
    paths = [folder / f"weather{number}.nc" for number in range(len(datasets))]
    for data, path in zip(datasets, paths, strict=True):
        data.to_netcdf(path, **{"engine": "h5netcdf"} | options)
    return paths


def study_in(folder, *datasets, weather=OWN_CONDUCTOR, **options):
    return td.load_study(write_study(folder, weather), weather=saved(folder, *datasets, **options))


def ratings_of(study, scenarios=None, **options):
    return td.line_ratings(
        study.grid, study.heat, scenarios, weather=study.weather, **LIMITS | options
    )
