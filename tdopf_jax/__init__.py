"""Batched, differentiable temperature-dependent AC power flow, and secure dispatch on top of it."""

import importlib as _importlib
import typing as _typing

from tdopf_jax._cases import Study, load_case, load_study, write_case
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._flow import Flow, Status, power_flow, solver_path
from tdopf_jax._grid import Grid
from tdopf_jax._limits.loading import loading
from tdopf_jax._opf.corrective.actions import Actions
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.evaluation import Evaluation
from tdopf_jax._opf.further_units import Coupling, Flexible
from tdopf_jax._opf.ipm.status import OpfStatus
from tdopf_jax._opf.objectives.emissions import Emissions
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.settings import Control
from tdopf_jax._opf.storage import Storage
from tdopf_jax._physics.ampacity import ampacity
from tdopf_jax._physics.thermal import Ieee738, RatedRise
from tdopf_jax._search.settings import Search
from tdopf_jax._search.swarm import Swarm, swarm_init, swarm_step
from tdopf_jax._security.contingency import Contingency, contingencies, without
from tdopf_jax._security.interfaces import add_interface, interface_flows
from tdopf_jax._security.screening import Screening, screen
from tdopf_jax._security.slack import distribute_slack
from tdopf_jax._topology import Topology

if _typing.TYPE_CHECKING:
    from tdopf_jax._opf.driver import OpfInterrupted, opf
    from tdopf_jax._opf.linked.schedule import Schedule, opf_linked
    from tdopf_jax._opf.result import Optimum
    from tdopf_jax._paper.report import reproduce
    from tdopf_jax._report.page import write_report
    from tdopf_jax._runs.dispatch_file import write_dispatch
    from tdopf_jax._runs.estimates.risks import Risks
    from tdopf_jax._runs.parquet import write_parquet
    from tdopf_jax._runs.ratings.job import line_ratings
    from tdopf_jax._runs.ratings.result import Ratings
    from tdopf_jax._runs.reader import Run, read_run
    from tdopf_jax._runs.risk.job import opf_for_risk
    from tdopf_jax._runs.risk.result import SafeDispatch
    from tdopf_jax._runs.series.job import opf_series
    from tdopf_jax._runs.series.result import Series
    from tdopf_jax._runs.solve.job import solve
    from tdopf_jax._runs.solve.solution import Solution
    from tdopf_jax._runs.sweep.job import sweep

__version__ = "0.1.0"

__all__ = [
    "Actions",
    "Contingency",
    "Control",
    "Costs",
    "Coupling",
    "Emissions",
    "Evaluation",
    "Flexible",
    "Flow",
    "Grid",
    "Ieee738",
    "InputError",
    "ModelWarning",
    "OpfInterrupted",
    "OpfStatus",
    "Optimum",
    "Problem",
    "RatedRise",
    "Ratings",
    "Risks",
    "Run",
    "SafeDispatch",
    "Schedule",
    "Screening",
    "Search",
    "Series",
    "Solution",
    "Status",
    "Storage",
    "Study",
    "Swarm",
    "Topology",
    "Weather",
    "add_interface",
    "ampacity",
    "contingencies",
    "distribute_slack",
    "interface_flows",
    "line_ratings",
    "load_case",
    "load_study",
    "loading",
    "opf",
    "opf_for_risk",
    "opf_linked",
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
    "write_dispatch",
    "write_parquet",
    "write_report",
]

# These need SciPy, h5py or Matplotlib, which a power flow should not wait for.
_ON_FIRST_USE = {
    "OpfInterrupted": "_opf.driver",
    "Optimum": "_opf.result",
    "opf": "_opf.driver",
    "Schedule": "_opf.linked.schedule",
    "opf_linked": "_opf.linked.schedule",
    "Ratings": "_runs.ratings.result",
    "line_ratings": "_runs.ratings.job",
    "Series": "_runs.series.result",
    "opf_series": "_runs.series.job",
    "SafeDispatch": "_runs.risk.result",
    "opf_for_risk": "_runs.risk.job",
    "write_dispatch": "_runs.dispatch_file",
    "write_parquet": "_runs.parquet",
    "Risks": "_runs.estimates.risks",
    "Run": "_runs.reader",
    "Solution": "_runs.solve.solution",
    "read_run": "_runs.reader",
    "reproduce": "_paper.report",
    "solve": "_runs.solve.job",
    "sweep": "_runs.sweep.job",
    "write_report": "_report.page",
}

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
