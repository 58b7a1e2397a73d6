"""pandapower's JSON files, reduced to plain data before pandapower sees them.

Such a file can name modules to import and classes to call, and can point a table at another file.
None of that is passed on.
"""

import json
from pathlib import Path
from typing import Any

from tdopf_jax._cases.pandapower.characteristics import characteristic_table
from tdopf_jax._cases.pandapower.controllers import controller_table
from tdopf_jax._cases.pandapower.internals import Net
from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.text.decoding import read_text
from tdopf_jax._errors import InputError

_NET = ("pandapower.auxiliary", "pandapowerNet")
_TABLES = {
    ("pandas", "DataFrame"), ("pandas.core.frame", "DataFrame"),
    ("pandas", "Series"), ("pandas.core.series", "Series"),
}  # fmt: skip
_NUMPY_VALUES = ["array", "bool", "bool_", "float16", "float32", "float64"]
_NUMPY_VALUES += [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_VALUES = {("numpy", name) for name in _NUMPY_VALUES}
_VALUES |= {("builtins", name) for name in ("complex", "frozenset", "set", "tuple")}
_OPTIONS = {
    "_module", "_class", "_object", "orient", "dtype", "typ", "is_multiindex", "is_multicolumn",
    "index_name", "index_names", "column_name", "column_names",
}  # fmt: skip
# These hold Python objects or drawings. `characteristic` and `controller` are rebuilt.
_LEFT_OUT = (
    "controller", "output_writer", "protection", "characteristic", "trafo_characteristic_spline",
    "shunt_characteristic_spline", "q_capability_characteristic", "bus_geodata", "line_geodata",
    "q_capability_curve_characteristic",
)  # fmt: skip


def read_json(path: Path) -> Net:
    text = read_text(path)
    try:
        contents = _contents(json.loads(text))
        kept = {name: value for name, value in contents.items() if name not in _LEFT_OUT}
        safe = json.dumps({"_module": _NET[0], "_class": _NET[1], "_object": _checked(kept)})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    try:
        import pandapower
    except ImportError:
        raise InputError(f"Reading {path} needs: pip install 'tdopf-jax[pandapower]'") from None
    try:
        net = pandapower.from_json_string(safe, convert=True)
        if _rows(contents.get("characteristic")):
            net["characteristic"] = characteristic_table(contents["characteristic"])
        if _rows(contents.get("controller")):
            net["controller"] = controller_table(contents["controller"])
    except Exception as error:  # pandapower reports a damaged file with many kinds of error
        raise InputError(f"{path}: pandapower cannot read it: {error!r}") from None
    return net


def _rows(stored: object) -> list[dict[str, Any]]:
    """The rows of a stored table, read without pandapower."""
    if not isinstance(stored, dict) or "_object" not in stored:
        return []
    table = json.loads(stored["_object"])
    return [dict(zip(table["columns"], row, strict=True)) for row in table.get("data", ())]


def _named_class(value: dict[str, Any]) -> tuple[str, str]:
    return str(value.get("_module")), str(value.get("_class"))


def _contents(document: Any) -> dict[str, Any]:
    """The tables and settings of the net in a JSON document, by name."""
    is_net = isinstance(document, dict) and _named_class(document) == _NET
    contents = document.get("_object") if is_net else None
    if isinstance(contents, str):
        contents = json.loads(contents)
    if not isinstance(contents, dict):
        raise InputError("this is not a net saved by pandapower's to_json.")
    return contents


def _checked(value: Any) -> Any:
    """A JSON value, after checking that it names no Python class but tables and plain values.

    A table's nested JSON is written out again, so that pandapower reads exactly what was checked.
    """
    if isinstance(value, list):
        return [_checked(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "_module" in value or "_class" in value:
        named = _named_class(value)
        if named not in _TABLES | _VALUES or not value.keys() <= _OPTIONS:
            raise InputError(
                f"it asks for the Python object {quoted('.'.join(named))}, and only tables and "
                "numbers are read. If you trust the file, open it with pandapower.from_json and "
                "pass the net to load_study."
            )
        if named in _TABLES:
            table = json.loads(str(value.get("_object")))
            options = {key: _checked(entry) for key, entry in value.items()}
            return options | {"_object": json.dumps(_checked(table))}
    return {key: _checked(entry) for key, entry in value.items()}
