"""The HDF5 layout: named dimensions and units, as netCDF readers such as xarray expect them."""

import hashlib
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import jax
import numpy as np

from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._physics.thermal import ThermalModel, stored_model
from tdopf_jax._topology import Topology

FORMAT = "tdopf-jax"
FORMAT_VERSION = 2

FLOW_FIELDS = {
    "vm": ("bus", "p.u."),
    "va": ("bus", "degree"),
    "temperature": ("branch", "degC"),
    "p_from": ("branch", "MW"),
    "q_from": ("branch", "MVAr"),
    "p_to": ("branch", "MW"),
    "q_to": ("branch", "MVAr"),
    "loading": ("branch", "1"),
    "gen_p": ("gen", "MW"),
    "gen_q": ("gen", "MVAr"),
    "loss": ("", "MW"),
    "status": ("", "1"),
}
"""The axis and the unit of each array of a power flow that is stored by state."""
_ROW_FLAGS = ("feasible", "covered", "meets_risk", "in_service", "gen_in_service", "trial_polished")
"""The arrays by scenario or trial that are boolean. A finished file has them as integers."""

_TOPOLOGY = {
    "bus_type": "bus",
    "from_bus": "branch",
    "to_bus": "branch",
    "gen_bus": "gen",
    "gen_online": "gen",
    "dc_from_bus": "dc_line",
    "dc_to_bus": "dc_line",
    "dc_online": "dc_line",
    "fused_with": "bus",
    "own_from_bus": "branch",
    "own_to_bus": "branch",
    "dc_holds_from": "dc_line",
    "dc_holds_to": "dc_line",
    "governor_area": "bus",
    "bus_area": "bus",
    "bus_zone": "bus",
}
"""The axis of each array of a `Topology` that is stored."""
_PLACES = {
    "latitude": ("bus", "degrees_north"),
    "longitude": ("bus", "degrees_east"),
    "route_points": ("route_point route_column", ""),
}
"""The dimensions and the unit of each array of coordinates."""
_NAMES = {
    "bus_name": ("bus", "bus_names"),
    "branch_label": ("branch", "branch_labels"),
    "unit_id": ("gen", "unit_ids"),
    "interface_name": ("interface", "interface_names"),
    "regulator_name": ("regulator", "regulator_names"),
}
"""For each stored list of names, its axis and the field of a `Topology` that it comes from."""
_REGULATOR_TABLES = {"regulators": "regulator", "regulator_positions": "position"}
"""The tables of a `Topology` that describe its regulators, with the axis of their lines."""
_FLAGS = {"in_service", *(k for k, about in LEAVES.items() if type(about.get("default")) is bool)}
"""The leaves of a `Grid` that are boolean, and are stored as integers."""


class Variable(NamedTuple):
    """An array of a result file, with its dimensions and its unit."""

    dimensions: str
    """Their names, separated by spaces. A variable that has the same name as its only dimension
    holds that dimension's labels.
    """
    unit: str
    data: Any


Variables = Mapping[str, Variable]


def create(
    file: h5py.Group, name: str, variable: Variable, length: int | None = None
) -> h5py.Dataset:
    """Add a variable to a file, which must already have the labels of its dimensions.

    With a `length`, the first axis gets that size, and the data is left to be filled in.
    """
    data = np.asarray(variable.data)
    if data.dtype.kind in "UO":
        data = data.astype(object).astype(h5py.string_dtype())
    elif data.dtype == bool:
        data = data.astype(np.int8)  # netCDF has no booleans
    if length is None:
        dataset = file.create_dataset(name, data=data)
    else:
        dataset = file.create_dataset(name, (length, *data.shape[1:]), data.dtype)
    if variable.unit:
        dataset.attrs["units"] = variable.unit
    if variable.dimensions == name:
        dataset.make_scale(name)
    else:
        for axis, dimension in zip(dataset.dims, variable.dimensions.split(), strict=True):
            axis.attach_scale(file[dimension])
    return dataset


def write(file: h5py.Group, variables: Variables) -> None:
    """Add variables to a file. The labels go first, since the other variables refer to them."""
    for name in sorted(variables, key=lambda name: variables[name].dimensions != name):
        create(file, name, variables[name])


def with_own_type(name: str, stored: np.ndarray) -> np.ndarray:
    """A stored array, which is made boolean again if it is a mask."""
    return stored.astype(bool) if name in _ROW_FLAGS else stored


def load(dataset: h5py.Dataset, rows: Any = ()) -> np.ndarray:
    """Read a dataset, or some of its rows, with any text decoded."""
    return np.asarray(
        dataset.asstr()[rows] if h5py.check_string_dtype(dataset.dtype) else dataset[rows]
    )


def labels(**values: Any) -> dict[str, Variable]:
    """Variables that label dimensions, each named by its keyword."""
    return {name: Variable(name, "", np.asarray(value)) for name, value in values.items()}


def network_variables(grid: Grid, heat: ThermalModel | None) -> dict[str, Variable]:
    """The variables that store a network and its thermal model.

    An axis with no rows is left out with its variables, because netCDF takes length 0 as unlimited.
    """
    topology = grid.topology
    arrays = {name: Variable(axis, "", getattr(topology, name)) for name, axis in _TOPOLOGY.items()}
    for name, about in LEAVES.items():
        arrays[name] = Variable(about["axis"], about["unit"], getattr(grid, name))
    arrays = {name: array for name, array in arrays.items() if len(array.data)}
    named = {"bus": topology.bus_number, "branch": np.array(topology.branch_names, str)}
    axes = {array.dimensions: np.arange(1, len(array.data) + 1) for array in arrays.values()}
    variables = labels(**{axis: named.get(axis, rows) for axis, rows in axes.items()})
    variables["network/base_mva"] = Variable("", "MVA", float(topology.base_mva))
    for name, (axis, field) in _NAMES.items():
        if names := getattr(topology, field):
            unnamed = ("",) * (len(axes[axis]) - len(names))
            variables[f"network/{name}"] = Variable(axis, "", names + unnamed)
    if topology.holds_q_limits:
        variables["network/holds_q_limits"] = Variable("", "", 1)
    variables |= {f"network/{name}": array for name, array in arrays.items()}
    variables |= _place_variables(topology) | _member_variables(topology)
    variables |= _regulator_variables(topology)
    if heat is None:
        return variables
    for name, value in vars(heat).items():
        if value is not None:
            value = np.squeeze(np.asarray(value, float))
            variables[f"heat/{name}"] = Variable("branch" if value.ndim else "", "", value)
    return variables


def _place_variables(topology: Topology) -> dict[str, Variable]:
    """The buses' coordinates and the lines' routes, if the network has them."""
    found = {
        f"network/{name}": Variable(*about, getattr(topology, name))
        for name, about in _PLACES.items()
        if len(getattr(topology, name))
    }
    if points := len(topology.route_points):
        found |= labels(
            route_point=np.arange(points), route_column=["row", "latitude", "longitude"]
        )
    return found


def _member_variables(topology: Topology) -> dict[str, Variable]:
    """The table of the branches that make up each interface, if there are any."""
    members = topology.interface_members
    if not len(members):
        return {}
    return {
        **labels(member=np.arange(len(members)), member_column=["interface", "branch", "end"]),
        "network/interface_members": Variable("member member_column", "", members),
    }


def _regulator_variables(topology: Topology) -> dict[str, Variable]:
    """The regulators and their positions, as tables of numbers with named columns."""
    found = {}
    for name, axis in _REGULATOR_TABLES.items():
        table = getattr(topology, name)
        if len(table):
            numbers = np.array(table.tolist(), float)
            found[f"network/{name}"] = Variable(f"{axis} {axis}_column", "", numbers)
            found |= labels(
                **{axis: np.arange(1, len(table) + 1), f"{axis}_column": list(table.dtype.names)}
            )
    return found


def read_grid(file: h5py.File) -> Grid:
    """The network that a result file holds.

    A leaf that the file lacks takes its default, and an axis that it lacks has no rows.
    """
    network = {name: load(dataset) for name, dataset in file["network"].items()}
    fields: dict[str, Any] = {
        name: network[name]
        for name in (*_TOPOLOGY, *_PLACES, "interface_members", *_REGULATOR_TABLES)
        if name in network
    }
    fields |= {field: tuple(network.get(name, ())) for name, (_, field) in _NAMES.items()}
    topology = Topology(
        bus_number=file["bus"][()],
        base_mva=float(network["base_mva"]),
        holds_q_limits="holds_q_limits" in network,
        **fields,
    )
    leaves = {
        name: values.astype(bool) if name in _FLAGS else values
        for name, values in network.items()
        if name in LEAVES
    }
    return Grid(topology, **jax.device_put(leaves))


def read_heat(file: h5py.File) -> ThermalModel | None:
    if "heat" not in file:
        return None
    values = {name: dataset[()] for name, dataset in file["heat"].items()}
    return stored_model(values)


def settings_of(variables: Variables) -> dict[str, Any]:
    """These variables as settings, so that a resumed run can say which of them changed.

    A single number is kept as it is, and an array is replaced by its digest.
    """
    found = {}
    for name, variable in variables.items():
        data = np.asarray(variable.data)
        digest = "sha256:" + hashlib.sha256(repr(data.tolist()).encode()).hexdigest()[:16]
        found[name] = digest if data.ndim else data.item()
    return found


@cache
def source_digest() -> str:
    """A digest of the package's Python source.

    A run is resumed only by the same source, since another's blocks may not mean the same.
    """
    package = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:16]


def versions() -> dict[str, str]:
    """The installed versions of this package and of those that a result depends on."""
    others = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "h5py")}
    return {"tdopf-jax": metadata.version("tdopf-jax"), **others}


def version_changes(first: Mapping[str, str], second: Mapping[str, str]) -> str:
    """The packages that `second` has in another version than `first`, in words.

    An example is `jax 0.10.2, not 0.10.1`. It is empty if they agree.
    """
    changed = [name for name in second if first.get(name) != second[name]]
    return "; ".join(f"{name} {second[name]}, not {first.get(name)}" for name in changed)
