"""The variables of an HDF5 or a classic NetCDF file, and the CF conventions that pack them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._errors import InputError

_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable"
_ATTRIBUTES = (
    "units", "unit", "coordinates", "bounds", "grid_mapping", "scale_factor", "add_offset",
    "_FillValue", "missing_value", "valid_min", "valid_max", "valid_range", "_Unsigned", "calendar",
)  # fmt: skip
_UNWRITTEN_FLOAT = 9.969209968386869e36  # NetCDF's own fill value


@dataclass(frozen=True, eq=False)
class Variable:
    """`data` is sliced like an array while the file is open. An unnamed dimension is ''."""

    data: Any
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]

    @property
    def is_numeric(self) -> bool:
        return hasattr(self.data, "dtype") and self.data.dtype.kind in "fiub"

    @property
    def is_text(self) -> bool:
        return hasattr(self.data, "dtype") and self.data.dtype.kind in "SUO"

    def text(self, attribute: str) -> str:
        values = np.ravel(self.attributes.get(attribute, "")).tolist()
        return " ".join(map(_text, values))

    def labels(self) -> list[str]:
        """A coordinate's values, with whole numbers written as such."""
        values = np.asarray(self.data[...])
        if self.is_numeric:
            return [f"{value:.17g}" for value in self.decoded(values).ravel()]
        if values.ndim == 2:  # classic NetCDF spells a name out along a second dimension
            values = np.array([b"".join(row) for row in values.tolist()])
        return [_text(value).strip() for value in values.ravel().tolist()]

    def decoded(self, stored: np.ndarray) -> np.ndarray:
        """Unpacked to float64, with NaN for a value that is marked as missing."""
        marks = np.r_[self._numbers("_FillValue"), self._numbers("missing_value")]
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):
                marks = np.r_[marks, _UNWRITTEN_FLOAT].astype(stored.dtype)
        values = stored.astype(float)
        missing = np.isin(stored, marks)
        low, high = self._numbers("valid_min"), self._numbers("valid_max")
        if (both := self._numbers("valid_range")).size:
            low, high = both[:1], both[-1:]
        if stored.dtype.kind == "i" and self.text("_Unsigned").lower() == "true":
            turn = 2.0 ** (8 * stored.dtype.itemsize)
            values, low, high = values % turn, low % turn, high % turn
        missing |= (values < low.max(initial=-np.inf)) | (values > high.min(initial=np.inf))
        for factor in self._numbers("scale_factor")[:1]:
            values *= factor
        for offset in self._numbers("add_offset")[:1]:
            values += offset
        return np.where(missing, np.nan, values)

    def _numbers(self, attribute: str) -> np.ndarray:
        try:
            return np.ravel(self.attributes.get(attribute, ())).astype(float)
        except (TypeError, ValueError):
            raise InputError(f"Its {attribute} must be a number.") from None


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
        with (_classic if classic else _hdf5)(path) as variables:
            yield variables
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as HDF5 or NetCDF: {error}") from None


@contextmanager
def _hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    import h5py

    def dimension(item: Any, axis: int) -> str:
        if item.is_scale and axis == 0:
            return item.name.rpartition("/")[2]
        scales = item.dims[axis]
        return scales[0].name.rpartition("/")[2] if len(scales) else scales.label

    def variable(item: Any) -> Variable:
        dimensions = tuple(dimension(item, axis) for axis in range(getattr(item, "ndim", 0)))
        attributes = {name: item.attrs[name] for name in _ATTRIBUTES if name in item.attrs}
        return Variable(item, dimensions, attributes)

    with h5py.File(path, "r") as file:
        yield {
            name: variable(file[name])
            for name in file
            if not _text(file[name].attrs.get("NAME", "")).startswith(_NO_COORDINATE)
        }


@contextmanager
def _classic(path: Path) -> Iterator[dict[str, Variable]]:
    from scipy.io import netcdf_file

    file = netcdf_file(path, "r", mmap=True)
    try:
        yield {
            name: Variable(
                item.data,
                item.dimensions,
                {key: getattr(item, key) for key in _ATTRIBUTES if hasattr(item, key)},
            )
            for name, item in file.variables.items()
        }
    finally:
        # It warns that views of the map are alive. The map is released when they go.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            file.close()
