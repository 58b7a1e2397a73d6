"""`opf_series`: an optimal power flow for each row of a file, or for each of many draws."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tdopf_jax._cases.renewables import PlantNames
from tdopf_jax._cases.weather.origins import ORIGINS
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import Argument, InputError
from tdopf_jax._flow.paths import placed
from tdopf_jax._opf.checks import refuse_function
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.listing import Listing
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import Numbers
from tdopf_jax._runs.options import LinkOptions, OnProgress, PathLike, RunOptions, SamplingOptions
from tdopf_jax._runs.runner import Job, Spent, Work, run
from tdopf_jax._runs.scenarios.draws import outages_of
from tdopf_jax._runs.scenarios.sample import Sample, stored_names, time_variables
from tdopf_jax._runs.series.arrays import OF_RISK, kept_names, storable
from tdopf_jax._runs.series.availability import (
    SET_POINTS,
    Availability,
    Survey,
    with_every_unit_online,
    with_what_rows_start,
)
from tdopf_jax._runs.series.linked import OF_STORES, LinkedWorker, Linking, carried_in
from tdopf_jax._runs.series.result import Series
from tdopf_jax._runs.series.risk import RiskByRow, RiskWorker
from tdopf_jax._runs.series.static_ratings import (
    STATIC_OBJECTIVE,
    on_static_ratings,
    savings,
)
from tdopf_jax._runs.series.tally import SeriesTally
from tdopf_jax._runs.series.totals import hours_a_row, period_totals, store_totals
from tdopf_jax._runs.series.worker import SeriesWorker
from tdopf_jax._runs.storage.layout import Variable, Variables, labels
from tdopf_jax._runs.storage.problem import problem_settings, problem_variables
from tdopf_jax._runs.storage.store import Block, Description, Store
from tdopf_jax._runs.worker import BlockInputs
from tdopf_jax._strict_json import strict

if TYPE_CHECKING:
    from distributed import Client


@as_one_step
def opf_series(
    problem: Problem,
    scenarios: PathLike | None = None,
    *,
    weather: Weather | None = None,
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
    seed: int = 0,
    timezone: str | None = None,
    risk: float | None = None,
    q_limits: bool | None = None,
    linked: bool = False,
    carry: bool = False,
    interval: float | None = None,
    window: float | None = None,
    lookahead: float | None = None,
    store: Sequence[str] | None = None,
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
    """Solve the problem for each scenario: each by itself, or as the periods of one problem.

    Args:
        problem: As from `study.problem()`.
        scenarios: A CSV, HDF5 or NetCDF file of loads, weather and units' limits, or None for
            draws alone.
        weather: Gridded weather, whose hours are the scenarios, or are joined to them by time.
            With a temperature limit, each is solved again under the static ratings alone, which
            gives `static_cost` and `static_objective`. A `store` with neither spares the time.
        samples: How many to solve. By default, all of the file's rows, or else 10,000. With a
            `risk`, how many each row's verdict rests on.
        load_sigma: As in `sweep`, which makes the same draws: by default 0.1, or 0 with a file.
        ambient_sigma: As in `sweep`.
        wind_sigma: As in `sweep`, like `wind_power_sigma`, `solar_power_sigma`, `wind_units`,
            `solar_units`, `correlation_length`, `area_correlation`, `branch_outage_rate` and
            `gen_outage_rate`.
        seed: As in `sweep`.
        timezone: That of the scenarios' times that have no offset, such as `Europe/Berlin`.
        risk: Each row is then a forecast, and gets the dispatch of `opf_for_risk`. Its samples are
            the errors that are drawn, and an ensemble's members.
        q_limits: With a `risk`, as in `opf_for_risk`.
        linked: Whether the rows are periods, as in `opf_linked`. They always are if the problem has
            `storage` and the rows come from a file.
        carry: Links the rows, and each one's temperatures follow from the last one's.
        interval: The seconds between linked rows, in place of the file's times.
        window: Links the rows, and solves so many hours at a time. By default, all at once.
        lookahead: The further hours that each window plans for. By default, as many as its own.
        store: The arrays to keep by scenario, besides the verdict, such as `controls`, `price_p`,
            `shadow_flow` and `load_p`, or `all`. By default, the dispatch, its prices and its main
            results, or all if the scenarios are drawn.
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
    options = RunOptions.among(locals())
    sampling = SamplingOptions.among(locals())
    link_options = LinkOptions.among(locals())
    convergence = Convergence.among(locals()).checked()
    asked = formulation_of(problem, "opf_series")
    refuse_function(asked, "opf_series")
    hottest = np.asarray(asked.criteria.hottest(asked.grid))
    case_units = asked.layout.units.in_case
    of_rows = sampling if risk is None else replace(sampling, samples=None)
    sample = Sample.of(with_every_unit_online(asked), asked.heat, of_rows, hottest, case_units)
    survey = Survey.of(asked, sample.file)
    problem = with_what_rows_start(problem, survey)
    asked = formulation_of(problem, "opf_series")
    by_row = None
    if risk is not None:
        by_row = RiskByRow.of(problem, sample, link_options, risk, samples, q_limits)
    elif q_limits is not None:
        raise InputError(
            Argument("q_limits"), " goes with risk. Otherwise, give it to the problem."
        )
    draws = sample.draws if by_row is None else sample.draws.without_errors()
    availability = Availability.of(asked, survey, draws, scenarios or "A draw")
    is_drawn = sample.draws.is_random
    changes_nothing = sample.fields.issubset(SET_POINTS) and availability.is_constant
    if scenarios is not None and changes_nothing and not is_drawn:
        raise InputError(
            f"{scenarios} gives no loads and no weather, and a dispatch chooses the rest."
        )
    if not availability.is_constant:
        problem = problem.replace(grid=availability.with_room())
    roomy = formulation_of(problem.replace(heat=sample.model(asked.heat)), "opf_series")
    # The range that `with_room` adds is artificial, so the penalty and the ramps stay as they were.
    asked = replace(roomy, penalty=asked.penalty, remedies=asked.remedies)
    linking = Linking.of(asked, problem._links, sample, link_options, availability.largest)
    if linking is not None and client is not None:
        raise InputError("Linked rows follow each other, so a cluster cannot share them.")
    if store is None and draws.is_random:  # the inputs are in no file, so they are kept too
        store = ["all"]
    with placed():
        job = _SeriesJob(
            asked,
            listing=problem._listing,
            static=on_static_ratings(asked) if weather and by_row is None else None,
            convergence=convergence,
            sample=sample,
            availability=availability,
            linking=linking,
            by_row=by_row,
            store=store,
        )
        return run(job, options)


class _SeriesJob(Job[Series]):
    def __init__(
        self,
        problem: Formulation,
        *,
        listing: Listing,
        static: Formulation | None,
        convergence: Convergence,
        sample: Sample,
        availability: Availability,
        linking: Linking | None,
        by_row: RiskByRow | None,
        store: Sequence[str] | None,
    ) -> None:
        self._problem = problem
        self._sample = sample
        self._availability = availability
        self._linking = linking
        self._by_row = by_row
        self._count = sample.count if by_row is None else sample.count // sample.members
        self._times = sample.times
        if self._times is not None and by_row is not None:
            self._times = self._times[:: sample.members]
        self._hours = hours_a_row(sample) if linking is None else linking.hours
        self._tally = SeriesTally(problem)
        self._carried: dict[str, np.ndarray] = {}
        """What the latest block of a linked series leaves to the next."""
        self._head = problem_variables(problem)
        self._head["problem/has_profile"] = Variable("gen", "1", availability.has_profile)
        further = {} if by_row is None else OF_RISK
        if linking is not None:
            further = linking.arrays()
            self._head |= linking.variables(problem)
        known = storable(problem, static is not None, further)
        named = None if store is None else stored_names(store, known)
        kept = kept_names(known, None if named is None else (*named, *OF_STORES))
        # Failures are drawn as a block is read. With a risk, all that is drawn is in the samples.
        draws = replace(sample.draws, failures=None)
        if by_row is not None:
            draws = draws.without_errors()
        worker = partial(
            SeriesWorker,
            convergence=convergence,
            listing=listing,
            draws=draws,
            has_profile=availability.has_profile,
            roles_may_change=availability.may_change_roles(problem.layout.units),
        )
        baseline = None
        if static is not None and STATIC_OBJECTIVE in kept:
            baseline = worker(static, kept=("cost", "objective", "covered"))
        has_times = sample.times is not None or linking is not None
        self._worker = worker(problem, kept=kept, static=baseline, names_violations=has_times)
        settings = sample.settings() | {"stored": None if named is None else sorted(named)}
        settings |= asdict(convergence) | problem_settings(problem, self._head)
        settings |= {"hours_a_row": self._hours} | (linking.settings() if linking else {})
        settings |= by_row.settings() if by_row else {}
        rows = {name: (f"scenario {known[name][0]}", known[name][1]) for name in kept}
        self.about = Description("opf", "scenario", self._count, settings, rows)

    def _read(self, start: int, stop: int) -> BlockInputs:
        given = self._availability.with_starts(self._sample.read(start, stop))
        if self._sample.draws.failures is not None:
            numbers = np.arange(start, stop)
            given |= outages_of(self._sample.draws, self._problem.grid, numbers, given)
        return self._availability.for_dispatch(given)

    def _read_for_risk(self, start: int, stop: int) -> BlockInputs:
        members = self._sample.members
        given = self._sample.read(start * members, stop * members)
        return self._availability.for_dispatch(given)

    def _read_linked(self, start: int, stop: int) -> BlockInputs:
        assert self._linking is not None
        ahead = min(stop + self._linking.lookahead, self._sample.count)
        return {**self._read(start, ahead), **self._carried}

    def prepare(self, store: Store) -> Work:
        outages = self._problem.state_names[1:]
        head = dict(self._head)
        if outages:
            head |= labels(outage=outages)
        head |= time_variables(self._times, complete=False)
        if self._by_row is not None:
            return Work(RiskWorker(self._worker, self._by_row), head, self._read_for_risk)
        if self._linking is not None:
            linked = LinkedWorker(self._worker, self._linking)
            return Work(linked, head, self._read_linked, is_sequential=True)
        began = time.perf_counter()
        worker = self._worker.planned(self._sample.count, self._read(0, 1))
        return Work(worker, head, self._read, time.perf_counter() - began)

    def absorb(self, block: Block) -> None:
        self._carried = carried_in(block.totals)  # a linked series' blocks come in order
        self._tally.add(
            {name: each for name, each in block.totals.items() if name not in self._carried}
        )

    def result(self, store: Store, spent: Spent) -> Series:
        status = store.rows("status")
        findings = store.summary() if store.complete else self._findings(store, status)
        return Series(
            times=self._times,
            cost=store.rows("cost"),
            objective=store.rows("objective"),
            feasible=store.rows("feasible"),
            status=status,
            names=self._worker.kept,
            solved=spent.items,
            seconds=spent.seconds,
            _findings=findings,
            _store=store,
        )

    def record(self, result: Series) -> tuple[Variables, Mapping[str, Any]]:
        return time_variables(result.times, complete=True), result._findings

    def _findings(self, store: Store, status: np.ndarray) -> dict[str, Any]:
        """The summary, apart from the arrays by scenario that `Series` adds to it."""
        findings = self._tally.findings(status)
        if self._sample.origins:
            findings[ORIGINS] = self._sample.origins
        if self._worker.names_violations:
            findings["insecure"] = self._tally.violations()
        if self._hours is not None:
            findings["totals"] = period_totals(store.rows, self._hours)
        if self._linking is not None and self._linking.stores.size:
            findings["stores"] = store_totals(
                self._linking.stores.names, store.rows, self._linking.hours
            )
        if self._by_row is not None:
            findings["risk"] = self._by_row.findings(store.rows)
        if STATIC_OBJECTIVE in self._worker.kept:
            findings |= savings(store.rows)
        return strict(findings)
