"""`sweep`: a probabilistic power flow over sampled or given scenarios."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from tdopf_jax._cases import Scenarios, read_scenarios
from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow import Flow, native, solver_path
from tdopf_jax._flow.solve import require_ratings, solve_flow
from tdopf_jax._grid import Grid
from tdopf_jax._opf.problem import require_x64
from tdopf_jax._opf.settings import require_count
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, Ieee738, RatedRise, ThermalModel
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs import layout, version_1
from tdopf_jax._runs.blocks import OnProgress, check_block_size, group_size, run_blocks
from tdopf_jax._runs.layout import FLOW_FIELDS, Variable
from tdopf_jax._runs.low_voltage import warn_of_low_voltage
from tdopf_jax._runs.risks import ARRAYS, Risks
from tdopf_jax._runs.scenarios import INPUT_FIELDS, ScenarioJob
from tdopf_jax._runs.store import Description, PathLike, Store, open_store
from tdopf_jax._runs.tally import Tally, limited_elements
from tdopf_jax._security import INTACT, Outages, connected_outages, without
from tdopf_jax._security.limits import outage_ratings, temperature_limits

SAMPLES, LOAD_SIGMA = 10_000, 0.1
_WEATHER = {"wind_speed", "wind_angle", "irradiance"}
_BUS_SOLVES_IN_BLOCK = 2**24
_STORED_VALUES_IN_BLOCK = 2**23


def sweep(
    grid: Grid,
    heat: ThermalModel | None = None,
    *,
    samples: int | None = None,
    load_sigma: float | None = None,
    ambient_sigma: float = 0.0,
    scenarios: PathLike | None = None,
    outages: Outages = (),
    outage_rating: str = "A",
    max_temperature: Any = None,
    q_limits: bool = False,
    store: Sequence[str] = (),
    seed: int = 0,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    name: str = "study",
    block_size: int | None = None,
    client: Any = None,
    progress: OnProgress | None = None,
) -> Risks:
    """Solve many scenarios, intact and after each outage, and count what goes wrong.

    A state with no solution is never counted as safe: see `Risks`. Normal draws are cut off at
    5.4 deviations, and act on top of `scenarios`.

    Args:
        grid: The network, at the set-points to test.
        heat: Its thermal model, or None for no heating.
        samples: How many scenarios: by default all of `scenarios`, or else 10,000.
        load_sigma: Each bus's load is scaled by its own normal factor of mean 1 and this
            deviation: by default 0.1, or 0 with `scenarios`.
        ambient_sigma: The deviation, in °C, of one normal draw that moves every branch's air.
        scenarios: A CSV or HDF5 file of loads, set-points or weather.
        outages: The contingencies, such as `1-2`, `worst:5` or `all`. Each is one more state.
        outage_rating: The rating that holds after an outage: `A`, `B` or `C`.
        max_temperature: The temperature limit in °C: one value, or one for each branch.
        q_limits: Whether generators are held to their reactive limits.
        store: The names of the arrays to keep by scenario, such as `vm` or `loss`.
        seed: With its number, this decides a scenario.
        out: An HDF5 file, which gets each block as soon as it ends.
        resume: Whether to complete the run in `out`.
        overwrite: Whether to replace `out` if it exists.
        name: The name of the run in `out`.
        block_size: The scenarios between saves. It never changes a result.
        client: A Dask client whose workers solve the blocks, in place of the local devices.
        progress: Called with the number of scenarios finished, and their total.
    """
    require_x64()
    require_ratings(grid, heat)
    check_block_size(block_size)
    require_count("seed", seed, 0, 2**63 - 1)
    stored = tuple(dict.fromkeys([store] if isinstance(store, str) else store))
    for field in stored:
        require_choice("array to store", field, FLOW_FIELDS | INPUT_FIELDS)
    if load_sigma is None:
        load_sigma = LOAD_SIGMA if scenarios is None else 0.0
    for key, sigma in (("load_sigma", load_sigma), ("ambient_sigma", ambient_sigma)):
        if not 0 <= sigma < np.inf:
            raise InputError(f"{key} must be a finite number, 0 or more, not {sigma}.")
    given = None if scenarios is None else read_scenarios(scenarios, grid, heat)
    count = _sample_count(samples, given)
    fields = set(given.fields if given else ())
    if fields & _WEATHER and not isinstance(heat, Ieee738):
        raise InputError(
            f"The scenarios give {', '.join(sorted(fields & _WEATHER))}, "
            "which needs the weather model: [weather] in a study file."
        )
    if heat is None and (ambient_sigma or "ambient" in fields):
        heat = RatedRise(0.0)

    rows, cut_off = connected_outages(grid, heat, outages)
    names = grid.topology.branch_names
    states = ("intact", *(names[row] for row in rows))
    job = _job(
        grid,
        heat,
        rows,
        outage_rating,
        max_temperature,
        seed,
        fields,
        load_sigma=float(load_sigma),
        ambient_sigma=float(ambient_sigma),
        stored=stored,
        q_limits=bool(q_limits),
    )
    head = layout.network_variables(grid, heat) | {
        "problem/outage_rating": Variable("branch", "MVA", job.ratings[-1]),
        "problem/max_temperature": Variable("branch", "degC", job.max_temperature),
    }
    settings = {
        "samples": count,
        "seed": seed,
        "outages": states[1:],
        "scenarios": given and f"sha256:{given.digest}",
        **{key: getattr(job, key) for key in ("load_sigma", "ambient_sigma", "stored", "q_limits")},
        "solver_path": solver_path(),
        "platform": jax.default_backend(),
        **layout.settings_of(head),
    }
    kept = {field: _stored_as(field) for field in stored}
    with open_store(
        out, Description("sweep", name, "scenario", count, settings, kept), resume, overwrite
    ) as place:
        began = time.perf_counter()
        limited = limited_elements(grid, job.ratings[-1], job.max_temperature, len(states))
        if place.complete:
            found, solved_here = _stored_estimates(place, limited), 0
        else:
            job = _begin(place, job, head | layout.labels(state=states))
            tally, redo, solved_here = Tally(job.typical, limited), [], 0
            for block in place.earlier_blocks():
                if version_1.needs_recount(block.totals):
                    redo.append((block.start, block.stop))
                else:
                    tally.add(version_1.current_totals(block.totals))
            size = block_size or _usual_block_size(job, len(fields))
            read = given.read if given else lambda *span: {}
            for block in run_blocks(job, count, place, size, client, progress, read, redo):
                tally.add(block.totals)
                solved_here += block.stop - block.start
            found = tally.estimates()
        islanding = tuple(names[row] for row in cut_off)
        risks = Risks(
            samples=count,
            states=states,
            views=job.views,
            power_flows=solved_here * len(states),
            seconds=time.perf_counter() - began,
            islanding=islanding,
            stored=stored,
            solver_path=solver_path(),
            _store=place,
            **found,
        )
        if not place.complete:
            place.finish(risks._variables(), risks.summary())
        warn_of_low_voltage(states, risks.low_voltage_counts > 0)
        return risks


def _stored_estimates(place: Store, limited: dict[str, np.ndarray]) -> dict[str, Any]:
    if place.recall("insecure_chance") is None:
        return version_1.finished_estimates(place.recall, limited)
    found: dict[str, Any] = {key: place.recall(key) for key in (*ARRAYS, "converged")}
    return found | {"converged": int(found["converged"])}


def _begin(place: Store, job: ScenarioJob, head: layout.Variables) -> ScenarioJob:
    """Start the store, and give the job the centres of any histograms that it already holds."""
    temperature, loss = place.recall("typical/temperature"), place.recall("typical/loss")
    if temperature is not None and loss is not None:
        job = with_fields(job, typical=np.append(temperature, loss))
    centres = {
        "typical/temperature": Variable("branch", "degC", job.typical[:-1]),
        "typical/loss": Variable("", "MW", job.typical[-1]),
    }
    place.begin({**head, **centres})
    return job


def _sample_count(samples: int | None, given: Scenarios | None) -> int:
    if samples is None:
        return SAMPLES if given is None else len(given)
    require_count("samples", samples, 1, 2**32 - 2**20)
    if given is not None and samples > len(given):
        raise InputError(
            f"{samples} samples were asked for, and the file has {len(given)} scenarios."
        )
    return samples


def _stored_as(field: str) -> tuple[str, str]:
    axis, unit = (FLOW_FIELDS | INPUT_FIELDS)[field]
    return f"scenario {'' if field in INPUT_FIELDS else 'state'} {axis}", unit


@partial(jax.jit, static_argnums=(3, 4))
def _base_flows(
    grid: Grid, heat: ThermalModel | None, rows: jax.Array, q_limits: bool, use_kernel: bool
) -> Flow:
    solve = partial(solve_flow, q_limits=q_limits, use_kernel=use_kernel)
    return jax.vmap(lambda row: solve(without(grid, row), heat))(rows)


def _job(
    grid: Grid,
    heat: ThermalModel | None,
    outages: tuple[int, ...],
    outage_rating: str,
    max_temperature: Any,
    seed: int,
    fields: set[str],
    **static: Any,
) -> ScenarioJob:
    topology, rows = grid.topology, np.array([INTACT, *outages])

    base = jax.device_get(_base_flows(grid, heat, rows, static["q_limits"], native.chosen()))
    has_load = (
        (np.asarray(grid.load_p) != 0)
        | (np.asarray(grid.load_q) != 0)
        | bool(fields & {"load_p", "load_q"})
    )
    return ScenarioJob(
        grid=grid,
        heat=jax.tree.map(lambda value: np.asarray(value, float), heat),
        outage_rows=rows,
        ratings=np.array([grid.rating, *[outage_ratings(grid, outage_rating)] * len(outages)]),
        starts=(base.vm, base.va, base.temperature),
        max_temperature=temperature_limits(grid, heat, max_temperature),
        typical=np.append(
            np.nan_to_num(base.temperature[0], nan=ROOM_TEMPERATURE), np.nan_to_num(base.loss[0])
        ),
        seed=np.int64(seed),
        loaded_buses=tuple(np.flatnonzero(has_load).tolist()),
        use_kernel=native.chosen(),
        group=group_size(len(rows) * topology.n_bus, (2**17, 2**12), (2**22, 2**17)),
        **static,
    )


def _usual_block_size(job: ScenarioJob, given_fields: int) -> int:
    """About a second of work, or fewer scenarios where they have much to store or to read."""
    topology, states = job.grid.topology, len(job.outage_rows)
    values = max(1, (len(job.stored) * states + given_fields) * topology.n_branch)
    size = min(_BUS_SOLVES_IN_BLOCK // (states * topology.n_bus), _STORED_VALUES_IN_BLOCK // values)
    in_round = job.group * jax.local_device_count()
    return in_round * int(np.clip(size // in_round, 1, 128))
