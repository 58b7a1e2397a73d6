"""Writing a network as a MATPOWER .m file."""

import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._cases.columns import INPUT_WIDTH, LEAF_COLUMNS, NAMES, POLYNOMIAL, TABLE
from tdopf_jax._cases.gencost import read_costs
from tdopf_jax._cases.problems import Problems, announce, quoted
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.tables import CaseTables, as_numbers
from tdopf_jax._errors import InputError
from tdopf_jax._grid import BusType, Grid
from tdopf_jax._physics.parameters import resistance
from tdopf_jax._physics.thermal import ThermalModel

_FIELD_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_KEYWORDS = ("case", "end", "for", "function", "global", "if", "return", "switch", "try", "while")
# What an earlier run left in the case would not describe the one written.
_RESULTS = (
    "order", "internal", "et", "success", "iterations", "f", "x", "mu", "om", "var", "lin", "nle",
    "nli", "nln", "qdc", "nlc", "cost", "raw",
)  # fmt: skip


def write_case(
    path: str | os.PathLike[str],
    source: Study | Grid,
    flow: Any = None,
    heat: ThermalModel | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Save a grid, or a study's grid and costs, at full precision.

    With a converged `flow`, its voltages and generator outputs take the place of the grid's. With
    the flow's `heat` too, resistances are written hot, so that an ordinary power flow of the file
    gives the same answer. The file appears whole or not at all.
    """
    path = Path(path)
    if path.suffix != ".m":
        raise InputError(f"A MATPOWER case file must end in .m, unlike {path}.")
    if not isinstance(source, Study | Grid):
        raise InputError(f"write_case needs a Study or a Grid, not {quoted(source)}.")
    study = source if isinstance(source, Study) else Study(name=path.stem, grid=source)
    case = _case(study, str(path))
    if flow is not None:
        _apply_flow(case, flow)
        if heat is not None:
            case["BR_R"][:] = resistance(study.grid, heat, flow.temperature)
    _fold_conductance(case, study.grid)
    lines = _lines(path.stem, study, case, hot=flow is not None and heat is not None)
    _save(path, "".join(f"{line}\n" for line in lines), overwrite)


def _case(study: Study, origin: str) -> CaseTables:
    grid, topology = study.grid, study.grid.topology
    counts = {"bus": topology.n_bus, "gen": topology.n_gen, "branch": topology.n_branch}
    read = study.tables
    if read is not None and any(len(read.tables[name]) != n for name, n in counts.items()):
        read = None
    case = CaseTables(
        origin=origin,
        base_mva=topology.base_mva,
        tables={name: np.zeros((count, INPUT_WIDTH[name])) for name, count in counts.items()},
        branch_g=np.asarray(grid.g, float),
        others=read.others if read else {},
    )
    case["BUS_AREA"][:], case["ZONE"][:], case["MBASE"][:] = 1, 1, topology.base_mva
    for name in counts if read else ():
        case.tables[name][:] = read.tables[name]  # type: ignore[union-attr]
    untapped = case["TAP"] == 0

    for leaf, column in LEAF_COLUMNS.items():
        values = np.asarray(getattr(grid, leaf))
        if values.shape != case[column].shape or np.isnan(values).any():
            raise InputError(f"{leaf} must be one number for each {TABLE[column]} row.")
        # In float32 the file's own digits are the better ones.
        with np.errstate(over="ignore"):
            unchanged = values.dtype == np.float32 and case[column].astype(np.float32) == values
        case[column][:] = np.where(unchanged, case[column], values)
    case["TAP"][untapped & (case["TAP"] == 1)] = 0
    for column in ("ANGMIN", "ANGMAX"):
        case[column].clip(-360, 360, out=case[column])

    numbers = topology.bus_number + (topology.bus_number.min() == 0)
    if numbers[0] != topology.bus_number[0]:
        announce(origin, "MATPOWER has no bus 0, so every bus number is written one higher.")
    case["BUS_I"][:], case["BUS_TYPE"][:] = numbers, topology.bus_type
    case["GEN_BUS"][:], case["GEN_STATUS"][:] = numbers[topology.gen_bus], topology.gen_online
    case["F_BUS"][:], case["T_BUS"][:] = numbers[topology.from_bus], numbers[topology.to_bus]
    if (gencost := _gencost(study, read, origin)) is not None:
        case.tables["gencost"] = gencost
    return case


def _gencost(study: Study, read: CaseTables | None, origin: str) -> np.ndarray | None:
    """The table that was read, unless the study's costs have been replaced since."""
    costs = study.costs
    if read is not None and "gencost" in read.tables:
        original = read_costs(read, study.grid.topology.gen_online, Problems(origin))[0]
        if costs is None or original is None:
            return read.tables["gencost"] if costs is original else None
        if all(map(np.array_equal, vars(costs).values(), vars(original).values())):
            return read.tables["gencost"]
    if costs is None:
        return None
    if any(np.any(term) for term in (costs.slopes, costs.intercepts, costs.valve_e)):
        announce(origin, "only the polynomial part of the costs is written.")
    count, terms = costs.polynomial.shape
    return np.hstack([np.tile([POLYNOMIAL, 0, 0, terms], (count, 1)), costs.polynomial[:, ::-1]])


def _apply_flow(case: CaseTables, flow: Any) -> None:
    if np.shape(flow.vm) != case["VM"].shape or np.shape(flow.gen_p) != case["PG"].shape:
        raise InputError("The flow to write must be a single solution of this grid, not a batch.")
    if not flow.converged:
        raise InputError(f"{case.origin} was not written: the power flow did not converge.")
    live, online = case["BUS_TYPE"] != BusType.ISOLATED, case["GEN_STATUS"] > 0
    vm = np.asarray(flow.vm)
    # A generator at a reactive limit is off its set-point; a plain power flow needs the real one.
    solved = {"VM": vm, "VA": flow.va, "PG": flow.gen_p, "QG": flow.gen_q}
    for column, values in (solved | {"VG": vm[case.bus_rows("GEN_BUS")]}).items():
        rows = live if TABLE[column] == "bus" else online
        case[column][rows] = np.asarray(values)[rows]


def _fold_conductance(case: CaseTables, grid: Grid) -> None:
    half = np.where(case["BR_STATUS"] != 0, case.branch_g, 0.0) * case.base_mva / 2
    if case.branch_g.any():
        np.add.at(case["GS"], grid.topology.from_bus, half / np.asarray(grid.tap, float) ** 2)
        np.add.at(case["GS"], grid.topology.to_bus, half)
        announce(
            case.origin,
            "MATPOWER has no branch conductance, so it is written as bus shunts. Voltages are the "
            "same, but these shunts stay when a branch is switched or a tap moves.",
        )


def _lines(stem: str, study: Study, case: CaseTables, hot: bool) -> Iterator[str]:
    function = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    if not function[:1].isalpha() or function in _KEYWORDS:
        function = f"case_{function}"
    yield f"function mpc = {function[:63]}"
    yield f"% Written by tdopf-jax from {_string(study.name)}."
    if hot:
        yield "% Resistances are at their solved temperatures: do not heat them again."
    yield "\nmpc.version = '2';"
    yield f"mpc.baseMVA = {_number(case.base_mva)};"
    for name, table in case.tables.items():
        yield "\n% " + " ".join(NAMES[name][: table.shape[1]])
        yield from _field(f"mpc.{name}", table, case.origin)
    fields = {name: value for name, value in case.others.items() if name not in _RESULTS}
    if names := study.grid.topology.bus_names:
        fields["bus_name"] = [[name] for name in names]
    yield from _field("mpc", fields, case.origin)


def _field(name: str, value: Any, origin: str) -> Iterator[str]:
    if isinstance(value, dict) and name.count(".") < 8:
        for key, entry in value.items():
            if _FIELD_NAME.fullmatch(str(key)):
                yield from _field(f"{name}.{key}", entry, origin)
            else:
                announce(origin, f"the field {quoted(key)} is left out: MATLAB has no such name.")
    elif isinstance(value, str):
        yield f"{name} = {_string(value)};"
    elif (table := as_numbers(value)) is not None:
        yield f"{name} = ["
        yield from ("\t" + "\t".join(map(_number, row)) + ";" for row in table.tolist())
        yield "];"
    elif _is_cell_array(value):
        yield f"{name} = {{"
        for row in value:
            cells = (_string(cell) if isinstance(cell, str) else _number(cell) for cell in row)
            yield "\t" + "\t".join(cells) + ";"
        yield "};"
    else:
        announce(origin, f"{name} is left out: it is neither text nor a table.")


def _is_cell_array(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(row, list) and all(isinstance(cell, str | float) for cell in row)
        for row in value
    )


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _string(text: str) -> str:
    return "'" + _UNPRINTABLE.sub(" ", text).replace("'", "''") + "'"


def _save(path: Path, text: str, overwrite: bool) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite and os.path.lexists(path):
            raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it.")
        os.replace(draft, path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
