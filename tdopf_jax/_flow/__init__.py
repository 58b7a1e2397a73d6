"""The power flow: plan, sparse LU, Newton, implicit derivatives and the CPU kernel."""

from tdopf_jax._flow.native import solver_path
from tdopf_jax._flow.result import Flow, Status
from tdopf_jax._flow.solve import power_flow

__all__ = ["Flow", "Status", "power_flow", "solver_path"]
