"""`opf_series`: an optimal power flow for each row of a file of scenarios."""

import itertools
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from tdopf_jax._cases import read_scenarios
from tdopf_jax._errors import InputError, ModelWarning, NotKeptError, nearest
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._opf.verdict import describe_limit
from tdopf_jax._runs import dispatch_file
from tdopf_jax._runs.blocks import OnProgress, check_block_size, run_blocks
from tdopf_jax._runs.given import model_for, sample_count, time_variables, times_of
from tdopf_jax._runs.layout import labels
from tdopf_jax._runs.series_job import SeriesJob, row_layout
from tdopf_jax._runs.store import Block, Description, PathLike, Store, open_store
from tdopf_jax._strict_json import strict

if TYPE_CHECKING:
    from distributed import Client

_SET_POINTS = {"gen_p", "gen_v"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Series:
    """What `opf_series` returns. Its arrays are by scenario, and NaN where there is no optimum.

    `series[name]` reads any of `names`, such as `price_p`, `gen_p` or `shadow_temperature`.
    """

    times: np.ndarray | None
    """The text of the file's time column, if it has one."""
    cost: np.ndarray
    objective: np.ndarray
    """In $/h: the cost, and the cost plus any priced violations."""
    feasible: np.ndarray
    status: np.ndarray
    """The numbers of `OpfStatus`."""
    names: tuple[str, ...]
    solved: int
    seconds: float
    """The scenarios that this process solved, and its time with compilation."""
    _findings: dict[str, Any] = field(repr=False)
    _store: Store = field(repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise NotKeptError(f"A series has no array {name!r}. {nearest(name, self.names)}")
        return self._store.rows(name)

    def __repr__(self) -> str:
        return f"Series({np.count_nonzero(self.feasible)} of {len(self.cost)} scenarios feasible)"

    def summary(self) -> dict[str, Any]:
        """What `tdopf opf --scenarios FILE --json` prints."""
        status = [OpfStatus(code).label for code in self.status]
        same = {name: getattr(self, name) for name in ("times", "cost", "objective", "feasible")}
        return strict({"samples": len(status), **same, "status": status, **self._findings})


def opf_series(
    problem: Problem,
    scenarios: PathLike,
    *,
    samples: int | None = None,
    tolerance: float = Convergence().tolerance,
    max_iterations: int = Convergence().max_iterations,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    name: str = "study",
    block_size: int | None = None,
    client: "Client | None" = None,
    progress: OnProgress | None = None,
) -> Series:
    """Solve the problem once for each scenario. The scenarios do not depend on each other.

    Args:
        problem: As from `study.problem()`.
        scenarios: A CSV, HDF5 or NetCDF file of loads and weather.
        samples: How many of its rows to solve, from the first. By default, all.
        tolerance: As in `opf`.
        max_iterations: As in `opf`.
        out: An HDF5 file, which gets each block as soon as it ends. Without it, the results are
            held in memory.
        resume: Whether to complete the run in `out`.
        overwrite: Whether to replace `out` if it exists.
        name: The name of the run in `out`.
        block_size: The scenarios between saves. It never changes a result.
        client: A Dask client whose workers solve the blocks, in place of the local devices.
        progress: Called with the number of scenarios finished, and their total.
    """
    asked, convergence = (
        formulation_of(problem, "opf_series"),
        Convergence.checked(tolerance, max_iterations),
    )
    check_block_size(block_size)
    given = read_scenarios(scenarios, asked.grid, asked.heat)
    count, fields = sample_count(samples, given), set(given.fields) - _SET_POINTS
    if not fields:
        raise InputError(
            f"{scenarios} gives no loads and no weather, and a dispatch chooses the rest."
        )
    if ignored := " and ".join(sorted(_SET_POINTS & set(given.fields))):
        message = f"{scenarios}: {ignored} is ignored, since the dispatch chooses it."
        warnings.warn(message, ModelWarning, stacklevel=2)
    asked = formulation_of(problem.replace(heat=model_for(fields, asked.heat)), "opf_series")

    head, times, rows = (
        dispatch_file.problem_variables(asked),
        times_of(given, count),
        row_layout(asked),
    )
    settings = {"samples": count, "seed": 0, "scenarios": f"sha256:{given.digest}"}
    settings |= convergence._asdict() | dispatch_file.problem_settings(asked, head)
    head |= labels(outage=asked.state_names[1:]) if len(asked.states) > 1 else {}
    about = Description("opf", name, "scenario", count, settings, rows)

    def read(start: int, stop: int) -> dict[str, np.ndarray]:
        return {key: values for key, values in given.read(start, stop).items() if key in fields}

    with open_store(out, about, resume, overwrite) as store:
        began, solved = time.perf_counter(), 0
        if store.complete:
            summary = store.summary()
            findings = {key: summary[key] for key in _findings(asked, ())}
        else:
            store.begin(head | time_variables(times, complete=False))
            job, earlier = SeriesJob.of(asked, convergence, count), store.earlier_blocks()
            solved = count - sum(stop - start for start, stop in store.spans())
            new = run_blocks(
                job, count, store, block_size or job.usual_block_size, client, progress, read
            )
            findings = _findings(asked, itertools.chain(earlier, new))
        series = Series(
            times=times,
            **{key: store.rows(key) for key in ("cost", "objective", "status")},
            feasible=store.rows("feasible").astype(bool),
            names=tuple(rows),
            solved=solved,
            seconds=time.perf_counter() - began,
            _findings=findings,
            _store=store,
        )
        if not store.complete:
            store.finish(time_variables(times, complete=True), findings)
        return series


def _findings(problem: Formulation, blocks: Iterable[Block]) -> dict[str, Any]:
    """Over all the scenarios: the range of each price, and how often each limit binds."""
    totals: dict[str, np.ndarray] = {}
    for block in blocks:
        for name, new in block.totals.items():
            old = totals.setdefault(name, new)
            if old is not new and name == "uncovered":
                totals[name] = old + new
            elif old is not new:
                first = np.fmin if name == "price_range" else np.add
                totals[name] = np.array([first(old[0], new[0]), np.fmax(old[1], new[1])])
    binding = []
    for name in sorted(name for name in totals if name.startswith("shadow_")):
        kind, (counts, highest) = name.removeprefix("shadow_"), totals[name]
        for row in np.flatnonzero(counts).tolist():
            element, unit, scale = describe_limit(problem, kind, row)
            limit = {"kind": kind, "element": element, "row": row + 1, "unit": unit}
            binding.append(
                limit
                | {"scenarios": int(counts[row]), "highest_shadow_price": highest[row] / scale}
            )
    least, most = totals.get("price_range", (None, None))
    uncovered = zip(problem.state_names[1:], totals.get("uncovered", ()), strict=False)
    return strict(
        {
            "least_price_p": least,
            "most_price_p": most,
            "binding": sorted(binding, key=lambda limit: -limit["scenarios"]),
            "outages": problem.state_names[1:],
            "not_secured": {name: count for name, count in uncovered if count},
            "islanding": problem.islanding,
            "no_slack": problem.no_slack,
            "solver_path": problem.solver_path,
            **problem.grid.topology._labels,
        }
    )
