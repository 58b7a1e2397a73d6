"""The variables of an HDF5 or a NetCDF file. xarray unpacks them by the CF conventions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tdopf_jax._errors import InputError

if TYPE_CHECKING:
    import h5py
    import netCDF4

_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable"
_PACKING = ("scale_factor", "add_offset")
_MISSING_MARKS = ("_FillValue", "missing_value")
_ATTRIBUTES = (
    *_PACKING, *_MISSING_MARKS, "units", "unit", "coordinates", "bounds", "grid_mapping",
    "valid_min", "valid_max", "valid_range", "_Unsigned", "calendar",
    "standard_name", "cell_methods", "level", "module", "stagger",
    "GRIB_uvRelativeToGrid", "GRIB_stepType", "GRIB_gridType", "GRIB_typeOfLevel",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of an open file."""

    data: Any
    """The stored values, which are sliced like an array. It may also be an HDF5 group."""
    dimensions: tuple[str, ...]
    """The name of each dimension, which is "" if it has none."""
    attributes: dict[str, Any]
    unwritten: np.generic | None = None
    """NetCDF's fill value for cells that were never written, if the variable uses it."""

    @property
    def is_numeric(self) -> bool:
        return hasattr(self.data, "dtype") and self.data.dtype.kind in "fiub"

    @property
    def is_text(self) -> bool:
        return hasattr(self.data, "dtype") and self.data.dtype.kind in "SUO"

    @property
    def _is_unsigned(self) -> bool:
        return self.text("_Unsigned").lower() == "true"

    def text(self, attribute: str) -> str:
        """An attribute as text, which is empty if the variable lacks it."""
        values = np.ravel(self.attributes.get(attribute, "")).tolist()
        return " ".join(map(_text, values))

    def labels(self) -> list[str]:
        """A coordinate's values, with whole numbers written as such."""
        values = np.asarray(self.data[...])
        if self.is_numeric:
            numbers = replace(self, unwritten=None).decoded(values)
            return [f"{value:.17g}" for value in numbers.flat]
        if values.ndim == 2:  # classic NetCDF spells a name out along a second dimension
            values = np.array([b"".join(row) for row in values.tolist()])
        return [_text(value).strip() for value in values.ravel().tolist()]

    def decoded(self, stored: np.ndarray) -> np.ndarray:
        """Stored values as real ones in float64, with NaN for those that are missing or invalid."""
        values = self._unpacked(stored, (*_PACKING, *_MISSING_MARKS))
        missing = self._is_invalid(stored, values)
        if self.unwritten is not None:
            missing |= stored == self.unwritten
        return np.where(missing, np.nan, values)

    def _unpacked(self, stored: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        """Stored values as floats, decoded by the attributes in `names` and by `_Unsigned`."""
        attributes: dict[str, Any] = {}
        for name in names:
            if not (numbers := self._numbers(name)).size:
                continue
            if name in _PACKING:
                attributes[name] = numbers[0]
            else:
                with np.errstate(over="ignore"):  # a mark is compared in the data's own precision
                    marks = numbers.astype(stored.dtype) if stored.dtype.kind == "f" else numbers
                attributes[name] = marks[0] if len(marks) == 1 else marks
        if stored.dtype.kind == "i" and self._is_unsigned:
            marks_given = [attributes.pop(name) for name in _MISSING_MARKS if name in attributes]
            if marks_given:  # the marks are stored as signed integers too
                attributes["missing_value"] = np.hstack(marks_given) % 2.0 ** (8 * stored.itemsize)
            attributes["_Unsigned"] = "true"
        if not attributes:
            return stored.astype(float)
        import xarray

        packed = xarray.Dataset({"values": ("cell", stored.ravel(), attributes)})
        with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
            unpacked = xarray.decode_cf(packed, decode_times=False)["values"].to_numpy()
        return unpacked.astype(float).reshape(stored.shape)

    def _is_invalid(self, stored: np.ndarray, unpacked: np.ndarray) -> np.ndarray:
        """Which values are outside the variable's valid range, which xarray does not check.

        The range applies to the stored values, unless it is given in floats and they are integers.
        Then it applies to the unpacked ones.
        """
        invalid = np.zeros(stored.shape, bool)
        for name in ("valid_min", "valid_max", "valid_range"):
            if not (ends := self._numbers(name)).size:
                continue
            given = np.ravel(self.attributes[name])
            values = unpacked
            if not (given.dtype.kind == "f" and stored.dtype.kind in "iu"):
                values = self._unpacked(stored, ())
                if given.dtype.kind == "i" and self._is_unsigned:
                    ends = ends % 2.0 ** (8 * stored.itemsize)
            if name != "valid_max":
                invalid |= values < ends[0]
            if name != "valid_min":
                invalid |= values > ends[-1]
        return invalid

    def _numbers(self, attribute: str) -> np.ndarray:
        try:
            return np.ravel(self.attributes.get(attribute, ())).astype(float)
        except (TypeError, ValueError):
            raise InputError(f"Its {attribute} must be a number.") from None


@dataclass(frozen=True, eq=False)
class _AlongOneAxis:
    """An array whose other axes all have a length of 1, sliced without them."""

    whole: "h5py.Dataset | netCDF4.Variable"
    axis: int

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    @property
    def shape(self) -> tuple[int]:
        return (self.whole.shape[self.axis],)

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.whole[tuple(span if i == self.axis else 0 for i in range(self.whole.ndim))]


def along(variable: Variable, axis: int) -> Variable:
    """The variable with only this axis. Its other axes must have a length of 1."""
    data = _AlongOneAxis(variable.data, axis)
    return replace(variable, data=data, dimensions=(variable.dimensions[axis],))


@dataclass(frozen=True, eq=False)
class _AtOnePlace:
    """An array at one place on an axis, sliced without that axis."""

    whole: "h5py.Dataset | netCDF4.Variable"
    axis: int
    place: int

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.whole.shape[: self.axis], *self.whole.shape[self.axis + 1 :])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, spans: Any) -> np.ndarray:
        given = [each for each in np.index_exp[spans] if each is not Ellipsis]
        given += [slice(None)] * (self.ndim - len(given))
        return self.whole[(*given[: self.axis], self.place, *given[self.axis :])]


def at_place(variable: Variable, dimension: str, place: int) -> Variable:
    """The variable at one place along a dimension. One that lacks it stays as it is."""
    if dimension not in variable.dimensions:
        return variable
    data = _AtOnePlace(variable.data, variable.dimensions.index(dimension), place)
    others = tuple(each for each in variable.dimensions if each != dimension)
    return replace(variable, data=data, dimensions=others)


def _text(value: object) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("cp1252", "replace")


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    try:
        with path.open("rb") as stream:
            classic = stream.read(3) == b"CDF"
        open_file = _classic if classic else _hdf5
        with open_file(path) as variables:
            yield variables
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as HDF5 or NetCDF: {error}") from None


@contextmanager
def _hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    import h5py

    def dimension(item: h5py.Dataset, axis: int) -> str:
        if item.is_scale and axis == 0:
            return item.name.rpartition("/")[2]
        scales = item.dims[axis]
        return scales[0].name.rpartition("/")[2] if len(scales) else scales.label

    def variable(item: h5py.Dataset | h5py.Group) -> Variable:
        dimensions = tuple(dimension(item, axis) for axis in range(getattr(item, "ndim", 0)))
        attributes = {name: item.attrs[name] for name in _ATTRIBUTES if name in item.attrs}
        return Variable(item, dimensions, attributes, _unwritten_in_hdf5(item))

    with h5py.File(path, "r") as file:
        yield {
            name: variable(file[name])
            for name in file
            if not _text(file[name].attrs.get("NAME", "")).startswith(_NO_COORDINATE)
        }


def _unwritten_in_hdf5(item: "h5py.Dataset | h5py.Group") -> np.generic | None:
    """The dataset's fill value, if it is NetCDF's default one.

    Any other fill value of a plain HDF5 dataset may be meant as data.
    """
    if not hasattr(item, "dtype") or item.dtype.kind not in "fiu" or not abs(item.fillvalue) > 0:
        return None
    return item.fillvalue if item.fillvalue == _default_fill(item.dtype) else None


def _default_fill(dtype: np.dtype) -> np.generic | None:
    from netCDF4 import default_fillvals

    mark = default_fillvals.get(dtype.str[1:]) if dtype.kind in "fiu" else None
    return None if mark is None else dtype.type(mark)


@contextmanager
def _classic(path: Path) -> Iterator[dict[str, Variable]]:
    import netCDF4

    def variable(item: netCDF4.Variable) -> Variable:
        attributes = {name: item.getncattr(name) for name in item.ncattrs() if name in _ATTRIBUTES}
        usual = None if "_FillValue" in attributes else _default_fill(item.dtype)
        return Variable(item, item.dimensions, attributes, usual)

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield {name: variable(item) for name, item in file.variables.items()}
