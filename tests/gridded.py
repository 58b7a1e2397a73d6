"""Gridded weather to vary, and linerate's rating of a line in it, point by point."""

from itertools import pairwise

import numpy as np
import xarray as xr

from tests.stepping import their_model


def era5(hours=4, box=(49.5, 51.0, -1.0, 1.0), start="2026-06-21T09:00", seed=0):
    """Random fields, laid out as the Climate Data Store gives them."""
    (south, north, west, east), draw = box, np.random.default_rng(seed).uniform
    times = np.datetime64(start, "s") + np.arange(hours) * np.timedelta64(1, "h")
    latitude, longitude = np.arange(north, south - 0.1, -0.25), np.arange(west, east + 0.1, 0.25)
    ranges = {"t2m": (285, 305, "K"), "ssrd": (0, 3e6, "J m**-2")}
    ranges |= dict.fromkeys(("u10", "v10"), (-3, 3, "m s**-1"))
    axes, shape = ("valid_time", "latitude", "longitude"), (hours, len(latitude), len(longitude))
    return xr.Dataset(
        {name: (axes, draw(*own[:2], shape), {"units": own[2]}) for name, own in ranges.items()},
        dict(zip(axes, (times, latitude, longitude), strict=True)),
    )


def as_speed_and_direction(data):
    """In our units, with the direction from which the wind comes."""
    return xr.Dataset(
        {
            "air": data.t2m - 273.15,
            "speed": np.hypot(data.u10, data.v10),
            "direction": np.rad2deg(np.arctan2(-data.u10, -data.v10)) % 360,
            "sun": data.ssrd / 3600,
        }
    )


def points_along(route, count=400):
    """The latitudes, longitudes and bearings of points on a route of (latitude, longitude)."""
    share, found = (np.arange(count) + 0.5) / count, []
    for start, end in pairwise(route):
        (north, east), (up, across) = np.array(start), np.subtract(end, start)
        bearing = np.arctan2(across * np.cos(np.deg2rad(north + share * up)), up)
        found.append([north + share * up, east + share * across, np.rad2deg(bearing)])
    return np.hstack(found)


def their_spans(fields, latitude, longitude, bearing, diameter, ohms=1.2e-4):
    """linerate's model, in the nearest cell of `as_speed_and_direction`. (hour, point) is flat."""
    place = {"latitude": latitude, "longitude": longitude}
    own = fields.sel({k: xr.DataArray(x, dims="point") for k, x in place.items()}, method="nearest")
    own["direction"] = own.direction - xr.DataArray(bearing, dims="point")
    air, speed, angle, sun = (own[k].values.ravel() for k in ("air", "speed", "direction", "sun"))
    return their_model(air, speed, angle, sun, diameter, 0.0, (0.8, 0.8), ohms)
