"""`solve`: presolve, blocks of trials, the polish, and the result file."""

import time
import warnings
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from tdopf_jax._errors import ModelWarning, require_choice
from tdopf_jax._flow import Flow
from tdopf_jax._flow.low_voltage import LOW_VOLTAGE, warn_of_low_voltage
from tdopf_jax._opf.findings import solved_grid
from tdopf_jax._opf.formulation import Formulation, fresh_flows
from tdopf_jax._opf.presolve import Presolve, run_presolve
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.settings import Search
from tdopf_jax._opf.trials import Trials, judge, polish_best
from tdopf_jax._opf.verdict import Prices, controls_at_limits, security_prices, tight_limits
from tdopf_jax._runs import dispatch_file
from tdopf_jax._runs.blocks import OnProgress, check_block_size, run_blocks
from tdopf_jax._runs.layout import labels
from tdopf_jax._runs.solution import Solution
from tdopf_jax._runs.store import Description, PathLike, Store, open_store
from tdopf_jax._runs.trials import HISTORY_ROWS, SWARM_ROWS, TrialJob
from tdopf_jax._security import Contingency, loading
from tdopf_jax._security.limits import screening_measure

if TYPE_CHECKING:
    from distributed import Client


def solve(
    problem: Problem,
    search: Search | None = None,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    name: str = "study",
    block_size: int | None = None,
    client: "Client | None" = None,
    progress: OnProgress | None = None,
    keep_history: bool = True,
    **changes: float | str,
) -> Solution:
    """Search with PGPSO-DE on every local device, or on a Dask `client`, and polish the best.

    Args:
        problem: What to optimise, as from `study.problem()`.
        search: The settings of the search, by default `Search()`. A problem does not carry its
            study's `[search]`: to use that, pass it, as in `solve(study.problem(), study.search)`.
        out: An HDF5 file, which gets each block of trials as soon as it ends.
        resume: Whether to complete the run in `out`.
        overwrite: Whether to replace `out` if it exists.
        name: The name of the run in `out`.
        block_size: The trials between saves. It never changes a result.
        client: A Dask client whose workers run the trials, in place of the local devices.
        progress: Called with the number of trials finished, and their total.
        keep_history: Whether to hold `Solution.history` in memory when there is no `out`.
        changes: Fields of `Search` to replace, as in `solve(problem, trials=50)`.
    """
    asked = formulation_of(problem, "solve")
    search = search or Search()
    for key in changes:
        require_choice("search setting", key, vars(search))
    search = replace(search, **changes)  # type: ignore[arg-type]
    check_block_size(block_size)

    head = dispatch_file.problem_variables(asked)
    settings = asdict(search) | dispatch_file.problem_settings(asked, head)
    head |= labels(iteration=np.arange(1, search.iterations + 1))
    about = Description("solve", name, "trial", search.trials, settings, SWARM_ROWS | HISTORY_ROWS)
    with open_store(out, about, resume, overwrite) as store:
        presolve = dispatch_file.recall_presolve(asked, store) or run_presolve(asked, search)
        secured = presolve.narrow(asked, presolve.secured)
        flows, seconds = 0, 0.0
        if store.complete:
            trials, prices = dispatch_file.recall_result(store)
        else:
            store.begin(head | dispatch_file.presolve_variables(asked, presolve))
            carried = presolve.narrow(asked, presolve.working)
            job = TrialJob.of(
                carried,
                search,
                seeds=presolve.seeds,
                keep_history=keep_history or out is not None,
            )
            began = time.perf_counter()
            for block in run_blocks(
                job, search.trials, store, block_size or job.usual_block_size, client, progress
            ):
                flows += (block.stop - block.start) * job.flows_per_trial
            seconds = time.perf_counter() - began
            trials, prices = judge(secured, store.rows("swarm_controls")), None
            if search.polish:
                binding = presolve.working if asked.may_drop_outages else ()
                working = [presolve.secured.index(state) + 1 for state in binding]
                trials, prices = polish_best(secured, trials, working)

        solution = _solution(asked, secured, presolve, trials, prices, store, flows, seconds)
        if not store.complete:
            summary = {
                k: v
                for k, v in solution.summary().items()
                if not k.endswith(("_costs", "_violations"))
            }
            store.finish(dispatch_file.result_variables(secured, solution, trials, prices), summary)
        vm = np.asarray(solution.flows.vm)[:, asked.grid.topology._live_bus]
        warn_of_low_voltage(solution.states, (vm < LOW_VOLTAGE).any(axis=1))
        if not search.polish:
            _warn_of_own_bounds(asked, solution.x)
        return solution


def _warn_of_own_bounds(problem: Formulation, x: np.ndarray) -> None:
    lower, upper = map(np.asarray, (problem.lower, problem.upper))
    least, most = problem.layout.limits(problem.grid)
    near = 1e-3 * (upper - lower)
    held = ((x < lower + near) & (least < lower)) | ((x > upper - near) & (most > upper))
    if names := ", ".join(np.array(problem.layout.names)[held][:8]):
        message = (
            f"{names} ended at the edge of the swarm's range, which is no limit of the case. "
            "Give it a limit, or let the polish run: that has no such edge."
        )
        warnings.warn(message, ModelWarning, stacklevel=3)


def _solution(
    asked: Formulation,
    secured: Formulation,
    presolve: Presolve,
    trials: Trials,
    prices: Prices | None,
    store: Store,
    flows: int,
    seconds: float,
) -> Solution:
    best = trials.ranking()[0]
    x, names = trials.x[best], asked.state_names
    states, limits = jax.device_get(fresh_flows(secured, x)), tight_limits(secured, x, prices)[0]
    unknown = np.full(asked.grid.topology.n_bus, np.nan)
    return Solution(
        x=x,
        names=asked.layout.names,
        further_units=asked.layout.units.further,
        grid=solved_grid(secured, x, jax.tree.map(lambda values: values[0], states)),
        flows=states,
        loading=np.asarray(loading_by_state(secured, states)),
        states=secured.state_names,
        cost=float(trials.cost[best]),
        objective=float(trials.objective[best]),
        max_violation=float(trials.violation[best]),
        price_p=prices.price_p if prices else unknown,
        price_q=prices.price_q if prices else unknown,
        limits=limits,
        controls_at_limits=controls_at_limits(secured, x, prices),
        security_prices=security_prices(limits, secured),
        islanding=asked.islanding,
        no_slack=asked.no_slack,
        not_secured=tuple(np.delete(names, [0, *presolve.secured]).tolist()),
        trial_costs=trials.cost,
        trial_violations=trials.violation,
        swarm_costs=store.rows("swarm_cost"),
        swarm_violations=store.rows("swarm_violation"),
        swarm_outages=tuple(names[state] for state in presolve.working),
        solver_path=asked.solver_path,
        power_flows=flows,
        seconds=seconds,
        _store=store,
    )


@jax.jit
def loading_by_state(problem: Formulation, flows: Flow) -> jax.Array:
    def one(outage: Contingency, is_outage: jax.Array, flow: Flow) -> jax.Array:
        rated = problem.grid.replace(rating=problem.rating_in(outage, is_outage))
        return loading(rated, flow, screening_measure(problem.kinds.flow))

    return jax.vmap(one)(problem.states.outages, jnp.asarray(problem.is_outage), flows)
