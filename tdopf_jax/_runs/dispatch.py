"""`solve`: groundwork, blocks of trials, the polish, and the result file."""

import time
from dataclasses import asdict, replace
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow import Flow
from tdopf_jax._flow.low_voltage import LOW_VOLTAGE, warn_of_low_voltage
from tdopf_jax._opf.groundwork import Groundwork, lay_groundwork
from tdopf_jax._opf.problem import Problem, require_x64
from tdopf_jax._opf.settings import Search
from tdopf_jax._opf.verdict import Trials, judge, polish_best, state_names, tight_limits
from tdopf_jax._runs import layout
from tdopf_jax._runs.blocks import OnProgress, check_block_size, run_blocks
from tdopf_jax._runs.layout import FLOW_FIELDS, Variable, Variables, labels
from tdopf_jax._runs.solution import Solution
from tdopf_jax._runs.store import Description, PathLike, Store, open_store
from tdopf_jax._runs.trials import HISTORY_ROWS, SWARM_ROWS, TrialJob
from tdopf_jax._security import loading

_TRIAL_VARIABLES = {
    "trial_controls": ("trial control", ""),
    "trial_cost": ("trial", "$/h"),
    "trial_violation": ("trial", "p.u."),
    "trial_polished": ("trial", ""),
}


def solve(
    problem: Problem,
    search: Search | None = None,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    name: str = "study",
    block_size: int | None = None,
    client: Any = None,
    progress: OnProgress | None = None,
    keep_history: bool = True,
    **changes: Any,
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
    require_x64()
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve takes a Problem, as from study.problem(), not {type(problem).__name__}."
        )
    search = search or Search()
    for key in changes:
        require_choice("search setting", key, vars(search))
    search = replace(search, **changes)
    check_block_size(block_size)

    head = problem_variables(problem, search)
    settings = problem_settings(problem, search, head)
    about = Description("solve", name, "trial", search.trials, settings, SWARM_ROWS | HISTORY_ROWS)
    # One BLAS thread is the fastest on matrices this small, and rounds the same on any machine.
    with open_store(out, about, resume, overwrite) as store, threadpool_limits(1, "blas"):
        groundwork = _recall_groundwork(store) or lay_groundwork(problem, search)
        secured = groundwork.narrow(problem, groundwork.secured)
        flows, seconds = 0, 0.0
        if store.complete:
            trials = Trials(*map(store.rows, _TRIAL_VARIABLES))
        else:
            store.begin(head | _groundwork_variables(problem, groundwork))
            carried = groundwork.narrow(problem, groundwork.working)
            job = TrialJob.of(
                carried,
                search,
                seeds=groundwork.seeds,
                keep_history=keep_history or out is not None,
            )
            began = time.perf_counter()
            for block in run_blocks(
                job, search.trials, store, block_size or job.usual_block_size, client, progress
            ):
                flows += (block.stop - block.start) * job.flows_per_trial
            seconds = time.perf_counter() - began
            trials = judge(secured, store.rows("swarm_controls"))
            if search.polish:
                trials = polish_best(
                    secured, trials, groundwork.working if problem._may_drop_outages else ()
                )

        solution = _solution(problem, secured, groundwork, trials, store, flows, seconds)
        if not store.complete:
            summary = {
                k: v
                for k, v in solution.summary().items()
                if not k.endswith(("_costs", "_violations"))
            }
            store.finish(_result_variables(secured, solution, trials), summary)
        vm = np.asarray(solution.flows.vm)[:, problem.grid.topology._live_bus]
        warn_of_low_voltage(solution.states, (vm < LOW_VOLTAGE).any(axis=1))
        return solution


def _solution(
    asked: Problem,
    secured: Problem,
    groundwork: Groundwork,
    trials: Trials,
    store: Store,
    flows: int,
    seconds: float,
) -> Solution:
    best = trials.ranking()[0]
    x, names = trials.x[best], asked.grid.topology.branch_names
    covered = set(secured.outages)
    states = jax.device_get(secured.flows(x))
    grid = jax.jit(Problem.apply)(secured, x)
    if states.converged[0]:
        grid = grid.replace(
            **{name: getattr(states, name)[0] for name in ("gen_p", "gen_q", "vm", "va")}
        )
    return Solution(
        x=x,
        names=asked.names,
        grid=grid,
        flows=states,
        loading=np.asarray(_loading_by_state(secured, states)),
        states=state_names(secured),
        cost=float(trials.cost[best]),
        max_violation=float(trials.violation[best]),
        limits=tight_limits(secured, x),
        islanding=tuple(names[row] for row in asked._islanding),
        not_secured=tuple(name for name in asked.outages if name not in covered),
        trial_costs=trials.cost,
        trial_violations=trials.violation,
        swarm_costs=store.rows("swarm_cost"),
        swarm_violations=store.rows("swarm_violation"),
        swarm_outages=tuple(names[row] for row in groundwork.working),
        solver_path=_solver_path(asked),
        power_flows=flows,
        seconds=seconds,
        _store=store,
    )


@jax.jit
def _loading_by_state(problem: Problem, flows: Flow) -> jax.Array:
    def one(row: jax.Array, flow: Flow) -> jax.Array:
        return loading(problem.grid.replace(rating=problem._rating(row)), flow)

    return jax.vmap(one)(problem._states, flows)


def _solver_path(problem: Problem) -> str:
    return "native" if problem._use_kernel and jax.default_backend() == "cpu" else "jax"


def problem_variables(problem: Problem, search: Search) -> dict[str, Variable]:
    costs = problem.costs
    dimensions = labels(
        control=problem.names,
        iteration=np.arange(1, search.iterations + 1),
        power=np.arange(costs.polynomial.shape[1]),
        segment=np.arange(costs.slopes.shape[1]),
    )
    own = {
        "problem/lower": Variable("control", "", problem.lower),
        "problem/upper": Variable("control", "", problem.upper),
        "problem/step": Variable("control", "", problem._layout.steps),
        "problem/penalty": Variable("", "$/h", problem.penalty),
        "problem/outage_rating": Variable("branch", "MVA", problem._outage_rating),
        "problem/max_temperature": Variable("branch", "degC", problem._max_temperature),
        "costs/polynomial": Variable("gen power", "", costs.polynomial),
        "costs/slopes": Variable("gen segment", "$/MWh", costs.slopes),
        "costs/intercepts": Variable("gen segment", "$/h", costs.intercepts),
        "costs/valve_e": Variable("gen", "$/h", costs.valve_e),
        "costs/valve_f": Variable("gen", "1/MW", costs.valve_f),
    }
    return layout.network_variables(problem.grid, problem.heat) | dimensions | own


def problem_settings(problem: Problem, search: Search, head: Variables) -> dict[str, Any]:
    return {
        **asdict(search),
        "outages": "all" if problem._may_drop_outages else problem.outages,
        "flow_limit": problem._kinds.flow,
        "solver_path": _solver_path(problem),
        "platform": jax.default_backend(),
        **layout.settings_of(
            {name: variable for name, variable in head.items() if name != "iteration"}
        ),
    }


def _groundwork_variables(problem: Problem, groundwork: Groundwork) -> dict[str, Variable]:
    def place_in(rows: tuple[int, ...]) -> Variable:
        places = np.zeros(problem.grid.topology.n_branch, int)
        places[list(rows)] = np.arange(1, len(rows) + 1)
        return Variable("branch", "", places)

    variables = {
        "groundwork/secured": place_in(groundwork.secured),
        "groundwork/working": place_in(groundwork.working),
        "groundwork/vm": Variable("bus", "p.u.", groundwork.vm),
        "groundwork/va": Variable("bus", "degree", groundwork.va),
    }
    if groundwork.seeds is not None:
        variables["groundwork/seeds"] = Variable("seed_point control", "", groundwork.seeds)
        variables |= labels(seed_point=np.arange(len(groundwork.seeds)))
    return variables


def _recall_groundwork(store: Store) -> Groundwork | None:
    secured, working, seeds, vm, va = (
        store.recall(f"groundwork/{name}") for name in ("secured", "working", "seeds", "vm", "va")
    )
    if secured is None or working is None or vm is None or va is None:
        return None

    def rows(places: np.ndarray) -> tuple[int, ...]:
        return tuple(np.argsort(places)[np.count_nonzero(places == 0) :].tolist())

    return Groundwork(rows(secured), rows(working), seeds, vm, va)


def _result_variables(problem: Problem, solution: Solution, trials: Trials) -> dict[str, Variable]:
    fields = vars(solution.flows) | {"loading": solution.loading}
    return (
        layout.network_variables(solution.grid, problem.heat)
        | labels(state=solution.states, trial=np.arange(len(trials.cost)))
        | {"controls": Variable("control", "", solution.x)}
        | {
            name: Variable(f"state {axis}", unit, fields[name])
            for name, (axis, unit) in FLOW_FIELDS.items()
        }
        | {
            name: Variable(*about, data)
            for (name, about), data in zip(_TRIAL_VARIABLES.items(), trials, strict=True)
        }
    )
