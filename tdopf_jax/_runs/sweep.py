"""`sweep`: a probabilistic power flow over sampled or given scenarios."""

import time
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tdopf_jax._cases import read_scenarios
from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow import Flow, Status, native, solver_path
from tdopf_jax._flow.low_voltage import warn_of_low_voltage
from tdopf_jax._flow.solve import ISLANDS, require_ratings, solve_flow
from tdopf_jax._grid import Grid
from tdopf_jax._opf.checks import require_x64
from tdopf_jax._opf.settings import require_count
from tdopf_jax._physics.parameters import require_transient
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, ThermalModel
from tdopf_jax._pytree import Numbers, with_fields
from tdopf_jax._runs import layout, version_1
from tdopf_jax._runs.blocks import OnProgress, check_block_size, group_size, run_blocks
from tdopf_jax._runs.carry import Carrier, intervals
from tdopf_jax._runs.given import model_for, sample_count, time_variables, times_of
from tdopf_jax._runs.layout import FLOW_FIELDS, Variable
from tdopf_jax._runs.risks import ARRAYS, Risks
from tdopf_jax._runs.scenarios import INPUT_FIELDS, ScenarioJob, SolverRules
from tdopf_jax._runs.store import Description, PathLike, Store, open_store
from tdopf_jax._runs.tally import Tally, limited_elements
from tdopf_jax._security import Contingency, Outage, Outages, select_outages, without
from tdopf_jax._security.contingency import rating_after, stacked
from tdopf_jax._security.limits import Kinds, outage_ratings, screening_measure, temperature_limits
from tdopf_jax._security.names import NO_OUTAGE
from tdopf_jax._security.selection import split_solvable

if TYPE_CHECKING:
    from distributed import Client

SAMPLES, LOAD_SIGMA = 10_000, 0.1
_STORABLE = FLOW_FIELDS | INPUT_FIELDS | {"lost_load": ("", "MW"), "lost_generation": ("", "MW")}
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
    max_temperature: Numbers | None = None,
    flow_limit: str = "terminal",
    q_limits: bool = False,
    release_q_limits: bool = False,
    islands: str = "fail",
    duration: float | None = None,
    carry: bool = False,
    interval: float | None = None,
    store: Sequence[str] = (),
    seed: int = 0,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    name: str = "study",
    block_size: int | None = None,
    client: "Client | None" = None,
    progress: OnProgress | None = None,
) -> Risks:
    """Solve many scenarios, intact and after each outage, and count what goes wrong.

    A state with no solution is never counted as safe: see `Risks`. Normal draws are cut off at
    5.4 deviations, and act on top of `scenarios`.

    Args:
        grid: The network, at the set-points to test. Its `participation` shares the slack.
        heat: Its thermal model, or None for no heating.
        samples: How many scenarios: by default all of `scenarios`, or else 10,000.
        load_sigma: Each bus's load is scaled by its own normal factor of mean 1 and this
            deviation: by default 0.1, or 0 with `scenarios`.
        ambient_sigma: The deviation, in °C, of one normal draw that moves every branch's air.
        scenarios: A CSV or HDF5 file of loads, set-points or weather.
        outages: The contingencies, such as `1-2`, `gen:3`, `1-2+gen:3`, `worst:5`, `all` or
            `all-gens`. Each is one more state.
        outage_rating: The rating that holds after an outage: `A`, `B` or `C`.
        max_temperature: The temperature limit in °C: one value, or one for each branch.
        flow_limit: What a rating limits, as in `loading`.
        q_limits: Whether generators are held to their reactive limits.
        release_q_limits: The same, and a unit returns to voltage control when it can.
        islands: `drop` solves what is still joined to a reference, and `fail` does not.
        duration: Seconds. An outage state then has the temperatures reached in that time from the
            intact state's, in place of the steady ones.
        carry: Whether each scenario's intact state follows in time from the one before it. The
            first is steady, and so is any that comes after a failure.
        interval: With `carry`, the seconds between scenarios, in place of the file's times.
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
    require_choice("islands", islands, ISLANDS)
    require_count("seed", seed, 0, 2**63 - 1)
    stored = tuple(dict.fromkeys([store] if isinstance(store, str) else store))
    for field in stored:
        require_choice("array to store", field, _STORABLE)
    if load_sigma is None:
        load_sigma = LOAD_SIGMA if scenarios is None else 0.0
    for key, sigma in (("load_sigma", load_sigma), ("ambient_sigma", ambient_sigma)):
        if not 0 <= sigma < np.inf:
            raise InputError(f"{key} must be a finite number, 0 or more, not {sigma}.")
    given = None if scenarios is None else read_scenarios(scenarios, grid, heat)
    count = SAMPLES if samples is None and given is None else sample_count(samples, given)
    fields = set(given.fields if given else ())
    if duration is not None:
        require_transient(grid, heat, duration, "duration")
    if carry:
        require_transient(grid, heat, 0.0, "carry")
    elif interval is not None:
        raise InputError("interval needs carry: without it, the scenarios are independent.")
    seconds, times = intervals(given, count, interval) if carry else None, times_of(given, count)
    heat = model_for(fields | ({"ambient"} if ambient_sigma else set()), heat)

    hottest, rating = (
        temperature_limits(grid, heat, max_temperature),
        outage_ratings(grid, outage_rating),
    )
    kinds = Kinds.of(grid, flow_limit, hottest, set_points=True)
    ranked_by = screening_measure(flow_limit)
    selected = select_outages(
        grid, heat, outages, outage_rating=outage_rating, flow_limit=ranked_by, islands=islands
    )
    covered, left_out = split_solvable(grid, selected, islands)
    states = tuple(each.name for each in (NO_OUTAGE, *covered))
    rules = SolverRules(
        bool(q_limits or release_q_limits), bool(release_q_limits), islands, native.chosen()
    )
    job = _job(
        grid,
        heat,
        covered,
        rating,
        seed,
        count,
        fields,
        load_sigma=float(load_sigma),
        ambient_sigma=float(ambient_sigma),
        stored=stored,
        max_temperature=hottest,
        kinds=kinds,
        rules=rules,
        duration=None if duration is None else np.float64(duration),
    )
    if not covered:
        rating = np.asarray(grid.rating)
    head = layout.network_variables(grid, heat) | {
        "problem/outage_rating": Variable("branch", "MVA", rating),
        "problem/max_temperature": Variable("branch", "degC", job.max_temperature),
    }
    settings = {
        "samples": count,
        "seed": seed,
        "outages": states[1:],
        "scenarios": given and f"sha256:{given.digest}",
        **{key: getattr(job, key) for key in ("load_sigma", "ambient_sigma", "stored")},
        "q_limits": rules.q_limits,
        **_unusual_settings(covered, flow_limit, rules),
        "solver_path": solver_path(),
        "platform": jax.default_backend(),
        **_time_settings(duration, interval, seconds),
        **layout.settings_of(head, in_time=carry or duration is not None),
    }
    kept = {field: _stored_as(field) for field in stored}
    with open_store(
        out, Description("sweep", name, "scenario", count, settings, kept), resume, overwrite
    ) as place:
        began = time.perf_counter()
        limited = limited_elements(grid, rating, hottest, len(states), flow_limit)
        if place.complete:
            found, solved_here = _stored_estimates(place, limited), 0
        else:
            job = _begin(
                place,
                job,
                head | layout.labels(state=states) | time_variables(times, complete=False),
            )
            tally, redo, solved_here = Tally(job.typical, limited), [], 0
            for block in place.earlier_blocks():
                if version_1.needs_recount(block.totals):
                    redo.append((block.start, block.stop))
                else:
                    tally.add(version_1.current_totals(block.totals))
            size = block_size or _usual_block_size(job, len(fields))
            source = given if seconds is None else Carrier(job, given, seconds)
            read = source.read if source else lambda *span: {}
            for block in run_blocks(job, count, place, size, client, progress, read, redo):
                tally.add(block.totals)
                solved_here += block.stop - block.start
            found = tally.estimates()
        risks = Risks(
            samples=count,
            states=states,
            views=job.views,
            power_flows=solved_here * len(states),
            seconds=time.perf_counter() - began,
            islanding=tuple(each.name for each, why in left_out.items() if why == Status.ISLANDED),
            no_slack=tuple(each.name for each, why in left_out.items() if why == Status.NO_SLACK),
            stored=stored,
            solver_path=solver_path(),
            times=times,
            _store=place,
            _labels=grid.topology._labels,
            **found,
        )
        if not place.complete:
            place.finish(risks._variables(), risks.summary())
        warn_of_low_voltage(states, risks.low_voltage_counts > 0)
        return risks


def _unusual_settings(
    outages: tuple[Outage, ...], flow_limit: str, rules: SolverRules
) -> dict[str, Any]:
    """Those at their defaults are not recorded, so that a file that lacks them can be resumed."""
    rows = {
        each.name: {"branches": each.branches, "gens": each.gens, "dc_lines": each.dc_lines}
        for each in outages
        if each.labelled
    }
    settings = {
        "flow_limit": (flow_limit, "terminal"),
        "release_q_limits": (rules.release_q_limits, False),
        "islands": (rules.islands, "fail"),
        "named_outages": (rows, {}),
    }
    return {name: value for name, (value, default) in settings.items() if value != default}


def _time_settings(
    duration: float | None, interval: float | None, seconds: np.ndarray | None
) -> dict[str, Any]:
    settings: dict[str, Any] = {"duration": duration, "interval": interval}
    if seconds is not None:
        settings["carry"] = True
    if seconds is not None and interval is None:
        settings |= layout.settings_of({"intervals": Variable("scenario", "s", seconds)})
    return {name: value for name, value in settings.items() if value is not None}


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


def _stored_as(field: str) -> tuple[str, str]:
    axis, unit = _STORABLE[field]
    return f"scenario {'' if field in INPUT_FIELDS else 'state'} {axis}", unit


@partial(jax.jit, static_argnames="rules")
def _base_states(
    grid: Grid, heat: ThermalModel | None, batch: Contingency, rating: jax.Array, rules: SolverRules
) -> tuple[Flow, jax.Array]:
    """Each state's flow at the grid's own values, and what it leaves of the outage `rating`."""

    def one(contingency: Contingency) -> tuple[Flow, jax.Array]:
        flow = solve_flow(without(grid, contingency), heat, **rules._asdict())
        return flow, rating_after(grid, rating, contingency)

    return jax.vmap(one)(batch)


def _job(
    grid: Grid,
    heat: ThermalModel | None,
    outages: tuple[Outage, ...],
    rating: np.ndarray,
    seed: int,
    count: int,
    fields: set[str],
    **settings: Any,
) -> ScenarioJob:
    topology, batch = grid.topology, stacked([NO_OUTAGE, *outages])
    base, ratings = jax.device_get(_base_states(grid, heat, batch, rating, settings["rules"]))
    has_load = (
        (np.asarray(grid.load_p) != 0)
        | (np.asarray(grid.load_q) != 0)
        | bool(fields & {"load_p", "load_q"})
    )
    return ScenarioJob(
        grid=grid,
        heat=jax.tree.map(lambda value: np.asarray(value, float), heat),
        outages=batch,
        ratings=np.array([grid.rating, *ratings[1:]]),
        starts=(base.vm, base.va, base.temperature),
        typical=np.append(
            np.nan_to_num(base.temperature[0], nan=ROOM_TEMPERATURE), np.nan_to_num(base.loss[0])
        ),
        seed=np.int64(seed),
        loaded_buses=tuple(np.flatnonzero(has_load).tolist()),
        group=group_size(len(ratings) * topology.n_bus, count, (2**17, 2**12), (2**22, 2**17)),
        **settings,
    )


def _usual_block_size(job: ScenarioJob, given_fields: int) -> int:
    """About a second of work, or fewer scenarios where they have much to store or to read."""
    topology, states = job.grid.topology, len(job.ratings)
    values = max(1, (len(job.stored) * states + given_fields) * topology.n_branch)
    size = min(_BUS_SOLVES_IN_BLOCK // (states * topology.n_bus), _STORED_VALUES_IN_BLOCK // values)
    in_round = job.group * jax.local_device_count()
    return in_round * int(np.clip(size // in_round, 1, 128))
