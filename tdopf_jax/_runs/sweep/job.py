"""`sweep`: a probabilistic power flow over sampled or given scenarios."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tdopf_jax._cases.renewables import PlantNames
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._flow import Flow, devices, solver_path
from tdopf_jax._flow.low_voltage import warn_of_low_voltage
from tdopf_jax._flow.paths import Kernels, chosen_kernels, placed
from tdopf_jax._flow.regulation.choice import regulating, warn_of_hunting
from tdopf_jax._flow.solve import require_ratings
from tdopf_jax._grid import Grid
from tdopf_jax._opf.checks import require_x64
from tdopf_jax._physics.parameters import require_transient
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, ThermalModel
from tdopf_jax._pytree import Numbers, with_fields
from tdopf_jax._runs.estimates.events import other_events
from tdopf_jax._runs.estimates.risks import ARRAYS, OTHER_ARRAYS, Risks
from tdopf_jax._runs.estimates.tally import Tally, limited_elements
from tdopf_jax._runs.options import OnProgress, PathLike, RunOptions, SamplingOptions
from tdopf_jax._runs.reader import Run, read_run
from tdopf_jax._runs.runner import Job, Spent, Work, placed_run, run
from tdopf_jax._runs.scenarios.inputs import INPUT_FIELDS, input_fields
from tdopf_jax._runs.scenarios.sample import Sample, stored_names, time_variables
from tdopf_jax._runs.storage import layout
from tdopf_jax._runs.storage.layout import FLOW_FIELDS, Variable, Variables
from tdopf_jax._runs.storage.store import Block, Description, Store
from tdopf_jax._runs.sweep.carry import Carrier, intervals
from tdopf_jax._runs.sweep.dispatches import at_a_typical_row, with_dispatches
from tdopf_jax._runs.sweep.states import scenarios_in_group
from tdopf_jax._runs.sweep.worker import SweepWorker, views_of
from tdopf_jax._security.assess import solve_state
from tdopf_jax._security.connectivity import names_by_cause, refuse_named, survey, unsolvable
from tdopf_jax._security.contingency import Contingency, stacked
from tdopf_jax._security.criteria import Criteria, temperature_limits
from tdopf_jax._security.names import NO_OUTAGE, Outage, Outages
from tdopf_jax._security.options import ReactiveOptions, SecurityOptions
from tdopf_jax._security.screening import select_outages

if TYPE_CHECKING:
    from distributed import Client

_OF_STATE = FLOW_FIELDS | {"lost_load": ("", "MW"), "lost_generation": ("", "MW")}
"""The axis and the unit of each array that a sweep can store by scenario and state."""


@as_one_step
def sweep(
    grid: Grid,
    heat: ThermalModel | None = None,
    *,
    samples: int | None = None,
    load_sigma: float | None = None,
    ambient_sigma: float = 0.0,
    wind_sigma: float = 0.0,
    wind_power_sigma: float = 0.0,
    solar_power_sigma: float = 0.0,
    wind_units: PlantNames | None = None,
    solar_units: PlantNames | None = None,
    correlation_length: float | None = None,
    area_correlation: float = 0.0,
    branch_outage_rate: Numbers | None = None,
    gen_outage_rate: Numbers | None = None,
    scenarios: PathLike | None = None,
    weather: Weather | None = None,
    controls: Run | PathLike | None = None,
    outages: Outages = (),
    outage_rating: str = "A",
    max_temperature: Numbers | None = None,
    flow_limit: str = "terminal",
    q_limits: bool | None = None,
    release_q_limits: bool = False,
    regulate: str | None = None,
    islands: str = "fail",
    duration: float | None = None,
    outage_limits: str | Sequence[str] | None = None,
    outage_vmin: float | None = None,
    outage_vmax: float | None = None,
    carry: bool = False,
    interval: float | None = None,
    store: Sequence[str] = (),
    seed: int = 0,
    timezone: str | None = None,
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
        samples: How many scenarios: by default all of `scenarios`, or else 10,000. With errors to
            draw, a file's rows may be used again and again.
        load_sigma: Each bus's load is scaled by its own normal factor of mean 1 and this
            deviation: by default 0.1, or 0 with `scenarios`.
        ambient_sigma: The deviation of the air's temperature, in °C.
        wind_sigma: The deviation of the wind's speed, in m/s. A draw below 0 is a calm.
        wind_power_sigma: Each wind plant's output and its limits are scaled by its own normal
            factor of mean 1 and this deviation, or by 0 if that is negative.
        solar_power_sigma: The same for solar plants.
        wind_units: The wind plants, such as `Study.wind_units`. `gen:3` is a generator, and
            `static:7` a bus's static injection.
        solar_units: The solar plants.
        correlation_length: In km. Two errors of one kind at a distance d then have the correlation
            exp(-(d / length)²). Without it, loads and outputs err apart, and the weather as one.
        area_correlation: The share of a load's or an output's variance that its whole area has in
            common.
        branch_outage_rate: The chance that a branch is out in a scenario, for all or by branch.
        gen_outage_rate: The same for generators.
        scenarios: A CSV or HDF5 file of loads, set-points or weather.
        weather: Gridded weather, whose hours are the scenarios, or are joined to them by time. Each
            member of an ensemble gives one for each hour.
        controls: A stored dispatch, whose set-points replace the grid's. That of a series gives
            each row of `scenarios` or `weather` its own.
        outages: The contingencies, such as `1-2`, `gen:3`, `1-2+gen:3`, `worst:5`, `all` or
            `all-gens`. Each is one more state.
        outage_rating: The rating that holds after an outage: `A`, `B` or `C`.
        max_temperature: The temperature limit in °C: one value, or one for each branch.
        flow_limit: What a rating limits, as in `loading`.
        q_limits: False ignores the generators' reactive limits. With True, a unit that reaches one
            stays on it. By default it also returns to voltage control when it can.
        release_q_limits: Asks for that default by name, whatever `q_limits` is.
        regulate: Which automatic controls act, as in `power_flow`. After an outage they begin
            from where they are in the intact network.
        islands: `drop` solves what is still joined to a reference, and `fail` does not.
        duration: Seconds. An outage state then has the temperatures reached in that time from the
            intact state's, in place of the steady ones.
        outage_limits: The kinds of limit that hold after an outage, as in `Problem`.
        outage_vmin: After an outage, every bus may fall to this voltage, in p.u.
        outage_vmax: After an outage, every bus may rise to this voltage.
        carry: Whether each scenario's intact state follows in time from the one before it. The
            first is steady, and so is any that comes after a failure.
        interval: With `carry`, the seconds between scenarios, in place of the file's times.
        store: The names of the arrays to keep by scenario, such as `vm` or `loss`, or `all`.
        seed: With its number, this decides a scenario.
        timezone: That of the scenarios' times that have no offset, such as `Europe/Berlin`.
        out: An HDF5 file, which gets each block as soon as it ends.
        resume: Whether to complete the run in `out`.
        overwrite: Whether to replace `out` if it exists.
        name: The name of the run in `out`.
        block_size: The scenarios between saves. It never changes a result.
        client: A Dask client whose workers solve the blocks, in place of the local devices.
        progress: Called with the number of scenarios finished, and their total.
    """
    options = RunOptions.among(locals())
    sampling = SamplingOptions.among(locals())
    security = SecurityOptions.among(locals())
    reactive = ReactiveOptions.among(locals()).or_else("release")
    require_x64()
    require_ratings(grid, heat)
    case_units = grid.topology.n_gen
    solved = controls if controls is None or isinstance(controls, Run) else read_run(controls)
    is_series = solved is not None and solved.kind == "opf"
    if is_series and regulating(grid, regulate).topology._is_regulated:
        raise InputError(
            "A series keeps no schedules for the automatic controls. Give ",
            Argument("regulate"),
            " as none.",
        )
    if solved is not None:
        grid = solved._as_dispatched(grid)
        if "problem/ramp" in solved:
            warn(f"{solved.path.name} counts on actions after an outage, and a sweep takes none.")
    # Only gridded weather needs the temperature limits before the criteria are made.
    limit_for_weather = max_temperature if weather is not None and heat else None
    hottest = temperature_limits(grid, heat, limit_for_weather)
    sample = Sample.of(grid, heat, sampling, hottest, case_units)
    if solved is not None and is_series:
        sample = with_dispatches(sample, solved, grid, samples)
        grid = at_a_typical_row(grid, solved)
    if duration is not None:
        require_transient(grid, heat, duration, "duration")
    if carry:
        require_transient(grid, heat, 0.0, "carry")
    elif interval is not None:
        raise InputError(
            Argument("interval"),
            " needs ",
            Argument("carry"),
            ": without it, the scenarios are independent.",
        )
    heat = sample.model(heat)
    stored = stored_names(store, _OF_STATE | input_fields(grid, heat))
    grid = regulating(grid, regulate)
    criteria = Criteria.of(grid, heat, security, reactive)
    selected = select_outages(criteria, grid, heat, outages)
    bus_solves = sample.count * (1 + len(selected)) * grid.topology.n_bus
    with placed_run(options, bus_solves):
        job = _SweepJob(
            grid, heat, criteria, selected, sample, stored, carry=carry, interval=interval
        )
        risks = run(job, options)
    warn_of_low_voltage(risks.states, risks.low_voltage_counts > 0)
    if risks.hunting_counts is not None:
        warn_of_hunting(grid.topology, risks.hunting_counts.sum(axis=0), " in some scenarios")
    return risks


class _SweepJob(Job[Risks]):
    def __init__(
        self,
        grid: Grid,
        heat: ThermalModel | None,
        criteria: Criteria,
        outages: tuple[Outage, ...],
        sample: Sample,
        stored: tuple[str, ...],
        carry: bool,
        interval: float | None,
    ) -> None:
        self._grid = grid
        self._heat = heat
        self._criteria = criteria
        self._sample = sample
        self._stored = stored
        self._kernels = chosen_kernels()
        self._seconds = intervals(sample, interval) if carry else None
        self._left_out = {}
        """The outages that cut buses off or leave no slack, and so cannot be solved."""
        if outages:
            statuses = survey(criteria, grid, stacked(outages), self._kernels)[0]
            self._left_out = unsolvable(outages, np.asarray(statuses))
            refuse_named(self._left_out)
        self._outages = (NO_OUTAGE, *(each for each in outages if each not in self._left_out))
        self._states = tuple(each.name for each in self._outages)

        rating = criteria.emergency_rating(grid) if len(self._states) > 1 else grid.rating
        self._head = layout.network_variables(grid, heat) | {
            "problem/outage_rating": Variable("branch", "MVA", np.asarray(rating)),
            "problem/max_temperature": Variable("branch", "degC", criteria.hottest(grid)),
        }
        settings = self._settings(interval)
        rows = {name: _stored_as(name) for name in stored}
        self.about = Description("sweep", "scenario", sample.count, settings, rows)
        self._limited = limited_elements(grid, lambda name: self._head[name].data, settings)
        self._tally: Tally | None = None
        """It stays None if an earlier process completed the run."""

    def _settings(self, interval: float | None) -> dict[str, Any]:
        is_carried = self._seconds is not None
        arrays = dict(self._head)
        if is_carried and interval is None:
            arrays["intervals"] = Variable("scenario", "s", self._seconds)
        elements = ("branches", "gens", "dc_lines", "buses")
        return {
            **self._sample.settings(),
            "outages": self._states[1:],
            "named_outages": {
                outage.name: {kind: getattr(outage, kind) for kind in elements}
                for outage in self._outages
                if outage.labelled
            },
            "stored": self._stored,
            "carry": is_carried,
            "interval": interval,
            "solver_path": solver_path(),
            "platform": devices.platform(),
            **self._criteria.settings(),
            **layout.settings_of(arrays),
        }

    def prepare(self, store: Store) -> Work:
        grid = self._grid
        sample = self._sample
        outages = stacked(self._outages)
        steady = with_fields(self._criteria, duration=None)
        with placed():
            base = jax.device_get(_flows_as_given(steady, grid, self._heat, outages, self._kernels))
        # A resumed run must keep the centres that its earlier blocks' histograms have.
        temperature = store.recall("typical/temperature")
        loss = store.recall("typical/loss")
        if temperature is None or loss is None:
            temperature = np.nan_to_num(base.temperature[0], nan=ROOM_TEMPERATURE)
            loss = np.nan_to_num(base.loss[0])
        work = len(self._states) * grid.topology.n_bus
        worker = SweepWorker(
            grid=grid,
            heat=jax.tree.map(lambda value: np.asarray(value, float), self._heat),
            criteria=self._criteria,
            draws=sample.draws,
            outages=outages,
            starts=base._state,
            typical=np.append(temperature, loss),
            stored=self._stored,
            given_fields=len(sample.fields),
            kernels=self._kernels,
            group=scenarios_in_group(work, sample.count),
        )
        self._tally = Tally(worker.typical, self._limited)
        head = {
            **self._head,
            **layout.labels(state=self._states, other_event=other_events(self._criteria.kinds)),
            **time_variables(sample.times, complete=False),
            "typical/temperature": Variable("branch", "degC", temperature),
            "typical/loss": Variable("", "MW", loss),
        }
        source = sample if self._seconds is None else Carrier(worker, sample.file, self._seconds)
        return Work(worker, head, source.read)

    def absorb(self, block: Block) -> None:
        assert self._tally is not None
        self._tally.add(block.totals)

    def result(self, store: Store, spent: Spent) -> Risks:
        found = self._stored_estimates(store) if self._tally is None else self._tally.estimates()
        found |= names_by_cause(self._left_out)
        return Risks(
            samples=self._sample.count,
            states=self._states,
            views=views_of(len(self._states)),
            power_flows=spent.items * len(self._states),
            seconds=spent.seconds,
            stored=self._stored,
            other_events=other_events(self._criteria.kinds),
            solver_path=solver_path(),
            times=self._sample.times,
            _store=store,
            _labels=self._grid.topology._labels,
            **found,
        )

    def record(self, result: Risks) -> tuple[Variables, Mapping[str, Any]]:
        return result._variables(), result.summary()

    def _stored_estimates(self, store: Store) -> dict[str, Any]:
        keys = *ARRAYS, *OTHER_ARRAYS, "hunting_counts"
        found: dict[str, Any] = {key: store.recall(key) for key in keys}
        found["converged"] = int(np.asarray(store.recall("converged")))
        return found


def _stored_as(field: str) -> tuple[str, str]:
    """The dimensions and the unit of a stored array. An input is the same in every state."""
    axis, unit = (_OF_STATE | INPUT_FIELDS)[field]
    state = "" if field in INPUT_FIELDS else "state"
    return f"scenario {state} {axis}", unit


@partial(jax.jit, static_argnames="kernels")
def _flows_as_given(
    criteria: Criteria,
    grid: Grid,
    heat: ThermalModel | None,
    outages: Contingency,
    kernels: Kernels,
) -> Flow:
    """Each state's power flow at the grid's own loads and weather, as the scenarios' start."""
    return jax.vmap(partial(solve_state, criteria, grid, heat, kernels=kernels))(outages)
