"""`opf_for_risk`: the cheapest dispatch whose chance of being insecure is within a stated risk."""

from dataclasses import replace

import numpy as np

from tdopf_jax._cases.renewables import PlantNames
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import Argument, InputError, require_count, warn
from tdopf_jax._flow.paths import placed
from tdopf_jax._opf.checks import refuse_actions, refuse_function
from tdopf_jax._opf.driver import is_traced
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import Numbers
from tdopf_jax._runs.options import OnProgress, PathLike, SamplingOptions
from tdopf_jax._runs.risk.counts import require_risk, samples_needed, verdict_samples
from tdopf_jax._runs.risk.result import SafeDispatch
from tdopf_jax._runs.risk.sampling import Sampler
from tdopf_jax._runs.risk.search import search
from tdopf_jax._runs.scenarios.sample import Sample
from tdopf_jax._security.options import ReactiveOptions


@as_one_step
def opf_for_risk(
    problem: Problem,
    risk: float,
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
    seed: int = 0,
    timezone: str | None = None,
    q_limits: bool | None = None,
    tolerance: float = Convergence().tolerance,
    max_iterations: int = Convergence().max_iterations,
    progress: OnProgress | None = None,
) -> SafeDispatch:
    """Find the cheapest dispatch whose chance of being insecure, as in `sweep`, is within `risk`.

    The problem's own loads and weather are the forecast. Each limit gets a margin, and those whose
    margins cost most are left most of the risk. The verdict is from samples that the search never
    saw. For a dispatch for each hour of a forecast, give the risk to `opf_series`.

    Args:
        problem: As from `study.problem()`. Its slack takes up the errors.
        risk: The joint chance, up to 0.5, of a broken limit or of no power flow in any state.
        samples: How many the verdict rests on. More make the dispatch a little cheaper. By default
            they are from 100 to 3,000 times 1 / `risk`, and fewer on a larger problem.
        load_sigma: As in `sweep`: by default 0.1, or 0 with a file.
        ambient_sigma: As in `sweep`.
        wind_sigma: As in `sweep`, like `wind_power_sigma`, `solar_power_sigma`, `wind_units`,
            `solar_units`, `correlation_length`, `area_correlation`, `branch_outage_rate` and
            `gen_outage_rate`.
        scenarios: A file whose rows are samples. If nothing is drawn on top of them, the search has
            every other row, and the verdict has the rest.
        weather: Gridded weather, whose hours and members are samples in the same way.
        seed: As in `sweep`.
        timezone: As in `sweep`.
        q_limits: What units do at their reactive limits in the samples, as in `sweep`. By default
            it is what the problem says, if that has them.
        tolerance: As in `opf`.
        max_iterations: As in `opf`.
        progress: Called with the number of steps finished, and their total.
    """
    sampling = SamplingOptions.among(locals())
    convergence = Convergence.among(locals()).checked()
    asked = formulation_of(problem, "opf_for_risk")
    require_usable(asked, risk, samples)
    hottest = np.asarray(asked.criteria.hottest(asked.grid))
    of_rows = replace(sampling, samples=None)
    sample = Sample.of(asked.grid, asked.heat, of_rows, hottest, asked.layout.units.in_case)
    if set_points := sorted(sample.fields & {"gen_p", "gen_v"}):
        raise InputError(
            f"{scenarios} gives {' and '.join(set_points)}, which would replace the dispatch. For "
            "an output that is not certain, give its p_max or a static_p."
        )
    asked = formulation_of(problem.replace(heat=sample.model(asked.heat)), "opf_for_risk")
    file = sample.file
    sampler = Sampler(sample.draws, rule_in_samples(asked, q_limits))
    if file is not None:
        sampler = replace(sampler, rows=len(file), read=file.rows)
    count = count_for(asked, sampler, risk, samples, dispatches=1)
    with placed():
        found = search(asked, sampler, risk, count, convergence, progress)
        return SafeDispatch._of(problem, found, risk, sample.settings() | {"samples": count})


def require_usable(problem: Formulation, risk: float, samples: int | None) -> None:
    if is_traced(problem):
        raise InputError("A dispatch for a risk cannot be traced by jit, vmap or grad.")
    require_risk(risk)
    if samples is not None:
        require_count("samples", samples, 1)
    if problem.is_priced and len(problem.states) > 1:
        warn("A dispatch for a risk keeps every limit, and so does not use the violation price.")
    refuse_function(problem, "A dispatch for a risk")
    refuse_actions(problem, "A dispatch for a risk")


def rule_in_samples(problem: Formulation, q_limits: bool | None) -> ReactiveOptions:
    """What units do at their reactive limits."""
    criteria = problem.criteria
    if q_limits is None and criteria.q_limits:
        return ReactiveOptions(q_limits=True, release_q_limits=criteria.release_q_limits)
    return ReactiveOptions(q_limits=q_limits).or_else("release")


def count_for(
    problem: Formulation, sampler: Sampler, risk: float, asked: int | None, dispatches: int
) -> int:
    """How many samples each verdict has. Too few for the risk are refused."""
    if sampler.draws.is_random:
        if 1 < sampler.rows < samples_needed(risk):
            warn(
                f"The {sampler.rows:,} rows or members are taken as all that can happen. The risk "
                "does not cover one that is worse, beyond the errors that are drawn."
            )
        bus_solves = dispatches * len(problem.states) * problem.grid.topology.n_bus
        return verdict_samples(risk, asked, bus_solves)
    if sampler.rows < 2:
        raise InputError(
            "A risk needs errors to draw. Give ", Argument("load_sigma"), " or another."
        )
    if asked is not None:
        raise InputError(
            Argument("samples"),
            " needs errors to draw. Without any, every row or member is a sample.",
        )
    count = sampler.rows // 2
    if count < samples_needed(risk):
        raise InputError(
            f"A risk of {risk:g} is too small for {sampler.rows:,} rows or members. It needs at "
            f"least {2 * samples_needed(risk):,}, of which the verdict has half, or else errors to "
            "draw on top of them, such as ",
            Argument("load_sigma"),
            ".",
        )
    return verdict_samples(risk, count, bus_solves=1)
