"""One dispatch as a result file, so that a sweep can test it and a report can show it."""

import jax
import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._limits import QUANTITIES
from tdopf_jax._limits.loading import loading, screening_measure
from tdopf_jax._opf.findings import solved_grid
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.problem import Problem, formulation_of
from tdopf_jax._opf.result import Optimum
from tdopf_jax._runs.options import PathLike, RunOptions
from tdopf_jax._runs.risk.result import SafeDispatch
from tdopf_jax._runs.storage import layout
from tdopf_jax._runs.storage.files import require_new
from tdopf_jax._runs.storage.layout import FLOW_FIELDS, Variable, labels
from tdopf_jax._runs.storage.problem import problem_settings, problem_variables
from tdopf_jax._runs.storage.store import Description, open_store


def write_dispatch(
    path: PathLike,
    found: Optimum | SafeDispatch,
    problem: Problem | None = None,
    *,
    name: str = "study",
    overwrite: bool = False,
) -> None:
    """Save one dispatch, for `sweep`'s `controls`, `read_run` and `write_report`.

    Args:
        path: The HDF5 file to write.
        found: What `opf` or `opf_for_risk` returned.
        problem: The one that `opf` was given. A dispatch for a risk has its own.
        name: The name of the run in the file.
        overwrite: Whether to replace the file if it exists.
    """
    require_new(path, overwrite)
    if isinstance(found, SafeDispatch):
        optimum = found.optimum
        problem = found.problem
        summary = found.summary()
        of_samples = found._settings
    elif isinstance(found, Optimum) and problem is not None:
        optimum = found
        summary = found.summary(problem)
        of_samples = {"seed": 0}
    else:
        raise InputError("write_dispatch takes an Optimum and its problem, or a SafeDispatch.")
    asked = formulation_of(problem, "write_dispatch")
    head = problem_variables(asked)
    settings = of_samples | problem_settings(asked, head) | {"solver_path": asked.dispatch_path}
    about = Description("dispatch", "dispatch", 1, settings, rows={})
    with open_store(about, RunOptions(out=path, overwrite=overwrite, name=name)) as store:
        store.begin(head)
        store.finish(_variables(asked, jax.device_get(optimum)), summary)


def _variables(problem: Formulation, found: Optimum) -> dict[str, Variable]:
    grid = solved_grid(problem, found.x, found.flow) if found.has_dispatch else problem.grid
    measure = screening_measure(problem.criteria.flow_limit)
    fields = vars(found.flow) | {
        "loading": jax.jit(loading, static_argnums=2)(grid, found.flow, measure)
    }
    unit = problem.objective.unit
    variables = layout.network_variables(grid, problem.heat) | labels(state=["intact"])
    variables["controls"] = Variable("control", "", found.x)
    variables["price_p"] = Variable("bus", unit.stored("$/MWh"), found.price_p)
    variables["price_q"] = Variable("bus", unit.stored("$/MVArh"), found.price_q)
    for name, (axis, own_unit) in FLOW_FIELDS.items():
        variables[name] = Variable(f"state {axis}", own_unit, np.asarray(fields[name])[None])
    if not found.converged:
        return variables
    states, place = np.unique(found.states, return_inverse=True)
    variables |= labels(priced_state=np.array(problem.state_names)[states])
    for kind, values in found.shadow_prices.items():
        by_state = np.zeros((len(states), values.shape[1]))
        np.add.at(by_state, place, values)
        if by_state.size:
            variables[f"shadow_prices/{kind}"] = Variable(
                f"priced_state {QUANTITIES[kind].axis}", unit.stored("$/h/p.u."), by_state
            )
    return variables
