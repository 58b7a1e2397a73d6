"""MATPOWER's .m and .mat files."""

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tdopf_jax._cases.matlab.interpreter import run_script
from tdopf_jax._cases.tables import CaseTables, case_tables
from tdopf_jax._cases.text import MAX_FILE_BYTES, read_text, require_file
from tdopf_jax._errors import InputError

_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


def read_m(path: Path) -> CaseTables:
    workspace = run_script(read_text(path), str(path))
    name = workspace.outputs[0] if len(workspace.outputs) == 1 else "mpc"
    fields, prefix = workspace.variables.get(name), f"{name}."
    if not isinstance(fields, dict):
        fields, prefix = _loose_tables(workspace.variables, path), ""
    lines = {key.removeprefix(prefix): rows for key, rows in workspace.row_lines.items()}
    return case_tables(fields, str(path), lines)


def read_mat(path: Path) -> CaseTables:
    from scipy.io import loadmat

    require_file(path)
    try:
        with path.open("rb") as stream:
            _check_mat(stream)
            stream.seek(0)
            variables = {name: _plain(value) for name, value in loadmat(stream).items()}
    except Exception as error:  # SciPy reports a damaged file with many kinds of error
        raise InputError(f"{path} cannot be read as a MAT-file: {error}") from None
    cases = {k: v for k, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if "mpc" not in cases and len(cases) > 1:
        raise InputError(f"{path} holds several cases ({', '.join(cases)}). Name one of them mpc.")
    fields = cases.get("mpc") or next(iter(cases.values()), None) or _loose_tables(variables, path)
    return case_tables(fields, str(path))


def _loose_tables(variables: dict[str, Any], path: Path) -> dict[str, Any]:
    """Version 1 of the format has separate variables in place of a struct."""
    if "bus" not in variables:
        raise InputError(f"{path} is not a MATPOWER case: it sets no mpc.bus.")
    names = ("baseMVA", "bus", "gen", "branch", "gencost", "areas")
    return {"version": "1"} | {name: variables[name] for name in names if name in variables}


def _check_mat(stream: BinaryIO) -> None:
    """Apply the size limit to the unpacked contents, before SciPy holds them in memory."""
    header = stream.read(_MAT_HEADER_BYTES)
    if header.startswith(b"MATLAB 7.3"):
        raise InputError("it is of version 7.3. Save it with the option -v7.")
    order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
    unpacked = 0
    while order and len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        packed, inflater = stream.read(min(size, MAX_FILE_BYTES)), zlib.decompressobj()
        while kind == _MAT_COMPRESSED and packed and not inflater.eof:
            unpacked += len(inflater.decompress(packed, 2**24))
            packed = inflater.unconsumed_tail
            if unpacked > MAX_FILE_BYTES:
                raise InputError(f"it unpacks to more than {MAX_FILE_BYTES // 2**20} MiB.")


def _plain(value: Any) -> Any:
    """SciPy's nested arrays in the forms that the interpreter gives."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names and value.size == 1:
        return {name: _plain(value[name].item()) for name in value.dtype.names}
    if value.dtype.kind == "U":
        rows = [[text.rstrip()] for text in value.ravel().tolist()]
        return rows if len(rows) > 1 else "".join(value.ravel())
    if value.dtype.kind == "O" and value.ndim == 2:
        return [[_plain(entry) for entry in row] for row in value]
    return value
