"""Batched, differentiable temperature-dependent AC power flow, and secure dispatch on top of it."""

import importlib as _importlib
import typing as _typing

from tdopf_jax._cases import Study, load_case, load_study, write_case
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._flow import Flow, Status, power_flow, solver_path
from tdopf_jax._grid import Grid, Topology
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.formulation import Evaluation
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.settings import Control, Search
from tdopf_jax._opf.swarm import Swarm, swarm_init, swarm_step
from tdopf_jax._opf.units import Coupling, Flexible
from tdopf_jax._physics.ampacity import ampacity
from tdopf_jax._physics.thermal import Ieee738, RatedRise
from tdopf_jax._security import Contingency, Screening, contingencies, loading, screen, without
from tdopf_jax._security.slack import distribute_slack

if _typing.TYPE_CHECKING:
    from tdopf_jax._opf.optimum import Optimum, opf
    from tdopf_jax._report.page import write_report
    from tdopf_jax._report.paper import reproduce
    from tdopf_jax._runs.dispatch import solve
    from tdopf_jax._runs.ratings import Ratings, line_ratings
    from tdopf_jax._runs.reader import Run, read_run
    from tdopf_jax._runs.risks import Risks
    from tdopf_jax._runs.series import Series, opf_series
    from tdopf_jax._runs.solution import Solution
    from tdopf_jax._runs.sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "Contingency",
    "Control",
    "Costs",
    "Coupling",
    "Evaluation",
    "Flexible",
    "Flow",
    "Grid",
    "Ieee738",
    "InputError",
    "ModelWarning",
    "OpfStatus",
    "Optimum",
    "Problem",
    "RatedRise",
    "Ratings",
    "Risks",
    "Run",
    "Screening",
    "Search",
    "Series",
    "Solution",
    "Status",
    "Study",
    "Swarm",
    "Topology",
    "ampacity",
    "contingencies",
    "distribute_slack",
    "line_ratings",
    "load_case",
    "load_study",
    "loading",
    "opf",
    "opf_series",
    "power_flow",
    "read_run",
    "reproduce",
    "screen",
    "solve",
    "solver_path",
    "swarm_init",
    "swarm_step",
    "sweep",
    "without",
    "write_case",
    "write_report",
]

# These need SciPy, h5py or Matplotlib, which a power flow should not wait for.
_ON_FIRST_USE = {
    "Optimum": "_opf.optimum",
    "opf": "_opf.optimum",
    "Ratings": "_runs.ratings",
    "line_ratings": "_runs.ratings",
    "Series": "_runs.series",
    "opf_series": "_runs.series",
    "Risks": "_runs.risks",
    "Run": "_runs.reader",
    "Solution": "_runs.solution",
    "read_run": "_runs.reader",
    "reproduce": "_report.paper",
    "solve": "_runs.dispatch",
    "sweep": "_runs.sweep",
    "write_report": "_report.page",
}

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
