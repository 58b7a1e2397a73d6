"""A stored set of scenarios as Parquet, in the two shapes that training sets are loaded in."""

import json
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._flow import Status
from tdopf_jax._grid import LEAVES
from tdopf_jax._opf.ipm.status import OpfStatus
from tdopf_jax._runs.options import PathLike
from tdopf_jax._runs.reader import Run, read_run
from tdopf_jax._runs.scenarios.inputs import INPUT_FIELDS
from tdopf_jax._runs.storage.files import replacing, require_new, writing
from tdopf_jax._runs.storage.layout import with_own_type

Columns = dict[str, np.ndarray]

_SCENARIO = "scenario"
_STATE = "state"
_VALUES_AT_ONCE = 2**22


class _Set(NamedTuple):
    """A run's arrays by scenario."""

    run: Run
    axes: dict[str, tuple[str, ...]]
    """Each array's, after that of the scenarios."""
    labels: Columns
    """Those of every such axis."""

    @classmethod
    def of(cls, run: Run) -> "_Set":
        if run.kind not in ("sweep", "opf"):
            raise InputError(f"{run.path} has no scenarios. Export a sweep, or a series of opf.")
        if not run._by_item:
            raise InputError(
                f"{run.path} has only totals. Run the sweep with ", Argument("store"), " as all."
            )
        if not run.finished:
            raise InputError(f"{run.path} has no finished block yet.")
        axes = {name: tuple(about[0].split()[1:]) for name, about in run._by_item.items()}
        return cls(run, axes, {axis: run[axis] for each in axes.values() for axis in each})

    def slices(self) -> Iterable[Columns]:
        """A few scenarios at a time, with statuses as words, and with any times."""
        run = self.run
        sizes = [[len(self.labels[axis]) for axis in each] for each in self.axes.values()]
        size = max(_VALUES_AT_ONCE // sum(int(np.prod(each)) for each in sizes), 1)
        times = run.get("time")
        statuses = Status if run.kind == "sweep" else OpfStatus
        words = np.full(max(statuses) + 1, "", object)
        words[list(statuses)] = [each.label for each in statuses]
        for rows in run._slices(list(self.axes), size):
            own = {_SCENARIO: rows.pop(_SCENARIO)}
            if times is not None:
                own["time"] = times[own[_SCENARIO]]
            if "status" in rows:
                rows["status"] = words[rows["status"]]
            yield own | {name: with_own_type(name, values) for name, values in rows.items()}

    def by_sample(self, rows: Columns) -> Columns:
        """A row for each scenario and state. An array by element is a column of lists."""
        return self._with_states(rows, list(rows), has_states=_STATE in self.labels)

    def by_element(self, rows: Columns) -> dict[str, Columns]:
        """For each kind of element, a table with a row for each scenario, state and element."""
        tables = {}
        for kind in dict.fromkeys([_SCENARIO, *map(self._kind, self.axes)]):
            names = [name for name in rows if name == _SCENARIO or self._kind(name) == kind]
            has_states = any(_STATE in self.axes.get(name, ()) for name in names)
            columns = self._with_states(rows, names, has_states)
            if kind != _SCENARIO:
                elements = self.labels[kind]
                keys = {k: np.repeat(x, len(elements)) for k, x in columns.items() if x.ndim == 1}
                keys[kind] = np.tile(elements, len(columns[_SCENARIO]))
                columns = keys | {k: x.ravel() for k, x in columns.items() if x.ndim > 1}
            tables[kind] = columns
        return tables

    def _kind(self, name: str) -> str:
        """The kind of element that an array is by, or else `scenario`."""
        return next((axis for axis in self.axes.get(name, ()) if axis != _STATE), _SCENARIO)

    def _with_states(self, rows: Columns, names: list[str], has_states: bool) -> Columns:
        """With the axes of scenarios and of states as one."""
        if not has_states:
            return {name: rows[name] for name in names}
        states = self.labels[_STATE]
        found = {_SCENARIO: rows[_SCENARIO], _STATE: np.tile(states, len(rows[_SCENARIO]))}
        for name in names:
            is_by_state = _STATE in self.axes.get(name, ())
            found[name] = (
                np.concatenate(rows[name]) if is_by_state else np.repeat(rows[name], len(states), 0)
            )
        return found


def _network(run: Run) -> dict[str, Columns]:
    """For each kind of element, what the run's own network has, whatever the scenario."""
    grid = run.grid
    topology = grid.topology
    number = topology.bus_number
    tables: dict[str, Columns] = {
        "bus": {"bus": number, "bus_type": topology.bus_type},
        "gen": {"gen": run["gen"], "bus": number[topology.gen_bus], "online": topology.gen_online},
        "branch": {
            "branch": run["branch"],
            "from_bus": number[topology.from_bus],
            "to_bus": number[topology.to_bus],
        },
    }
    for name, about in LEAVES.items():
        if about["axis"] in tables:
            tables[about["axis"]][name] = np.asarray(getattr(grid, name))
    for name in run:
        if name.startswith("costs/"):
            tables["gen"][name.replace("costs/", "cost_")] = run[name]
    return {f"network_{kind}": columns for kind, columns in tables.items()}


def _as_table(columns: Columns, units: Mapping[str, str], about: dict[str, str]) -> Any:
    import pyarrow as pa

    def column(values: np.ndarray) -> Any:
        flat = pa.array(values.ravel(), from_pandas=True)  # NaN becomes null
        return (
            flat if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, values.shape[1])
        )

    arrays = {name: column(values) for name, values in columns.items() if values.size}
    fields = [
        pa.field(name, each.type, metadata={"units": units.get(name, "")})
        for name, each in arrays.items()
    ]
    return pa.Table.from_arrays(list(arrays.values()), schema=pa.schema(fields, about))


def write_parquet(run: Run | PathLike, out: PathLike, *, overwrite: bool = False) -> list[Path]:
    """Export a sweep or a series, finished or not, and return the files' paths.

    It needs the `parquet` extra. Columns have the names of `Run`, and null where there is no value.

    Args:
        run: A result file, or its path.
        out: A name that ends in `.parquet` gets one table, with a row for each scenario and a list
            for each array. Any other is a folder, which gets a long table for each kind of element,
            such as `bus.parquet`, and its fixed values in `network_bus.parquet`.
        overwrite: Whether to replace files that exist.
    """
    try:
        from pyarrow.parquet import ParquetWriter
    except ImportError:
        raise InputError("Parquet needs: pip install 'tdopf-jax[parquet]'") from None
    stored = _Set.of(run if isinstance(run, Run) else read_run(run))
    run = stored.run
    if not run.complete:
        warn(
            f"{run.path.name} is unfinished: this has {run.finished:,} of {run.count:,} scenarios."
        )
    if not INPUT_FIELDS.keys() & stored.axes.keys():
        warn(f"{run.path.name} has no inputs. To keep them, run it with store as all.")
    out = Path(out)
    is_one_file = out.suffix.lower() == ".parquet"
    units = {name: about["unit"] for name, about in LEAVES.items()}
    units |= {name: about[1] for name, about in run._by_item.items()}
    about = {"settings": json.dumps(run.settings), "base_mva": str(run.grid.topology.base_mva)}
    if is_one_file:
        about["labels"] = json.dumps({axis: each.tolist() for axis, each in stored.labels.items()})

    writers: dict[Path, Any] = {}
    with ExitStack() as stack:
        for rows in stored.slices():
            tables = {out: stored.by_sample(rows)} if is_one_file else {}
            if not is_one_file:
                by_name = stored.by_element(rows) | ({} if writers else _network(run))
                tables = {out / f"{name}.parquet": each for name, each in by_name.items()}
            for path in tables.keys() - writers.keys():
                require_new(path, overwrite)
            for path, columns in tables.items():
                table = _as_table(columns, units, about)
                if path not in writers:
                    stack.enter_context(writing(path, overwrite))
                    stream = stack.enter_context(replacing(path))
                    writers[path] = stack.enter_context(ParquetWriter(stream, table.schema))
                writers[path].write_table(table)
    return list(writers)
