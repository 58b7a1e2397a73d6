"""The curves of a JSON file's `characteristic` table, rebuilt from their points alone."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdopf_jax._cases.pandapower.internals import Table
from tdopf_jax._cases.problems import quoted

_SPLINE_OPTIONS = ("kind", "fill_value", "bounds_error", "extrapolate")


@dataclass(frozen=True)
class Curve:
    """A stand-in for one of pandapower's characteristics, which is called in the same way.

    It is decoded only when it is called, so one that no transformer uses cannot cause an error.
    """

    stored: Any

    def __call__(self, position: float) -> np.ndarray:
        kind = self.stored["_class"]
        state = plain(self.stored)
        if kind == "Characteristic":
            return np.asarray(np.interp(position, state["x_vals"], state["y_vals"]))
        if kind == "SplineCharacteristic":
            return _spline(state, state["x_vals"], state["y_vals"], position)
        if kind == "LogSplineCharacteristic":  # it stores the logarithms
            return 10 ** _spline(state, state["_x_vals"], state["_y_vals"], np.log10(position))
        raise ValueError(
            f"a transformer follows a characteristic of the class {quoted(kind)}, which is not "
            "imported. If you trust the file, open it with pandapower.from_json and pass the net"
        )


def characteristic_table(stored: dict[str, Any]) -> Table:
    import pandas

    table = json.loads(stored["_object"])
    place = table["columns"].index("object")
    curves = [Curve(row[place]) for row in table["data"]]
    return pandas.DataFrame({"object": curves}, index=table["index"])


def plain(value: Any) -> Any:
    """A JSON value without the wrappers in which pandapower names a Python class."""
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "_object" not in value:
        return {key: plain(entry) for key, entry in value.items()}
    inner = value["_object"]
    inner = plain(json.loads(inner) if isinstance(inner, str) else inner)
    return tuple(inner) if value.get("_class") == "tuple" else inner


def _spline(state: dict[str, Any], x: list[float], y: list[float], position: float) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator, interp1d

    given = state | (state.get("kwargs") or {})  # older files have the options beside the points
    options = {name: given[name] for name in _SPLINE_OPTIONS if name in given}
    if state.get("interpolator_kind") == "Pchip":
        return PchipInterpolator(x, y, **options)(position)
    usual = {"kind": "quadratic", "bounds_error": False, "fill_value": "extrapolate"}
    return interp1d(x, y, **usual | options)(position)
