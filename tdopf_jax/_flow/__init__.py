"""The power flow: plan, sparse LU, Newton, implicit derivatives and the kernels."""

from tdopf_jax._flow.paths import solver_path
from tdopf_jax._flow.result import Flow, Status
from tdopf_jax._flow.solve import power_flow

__all__ = ["Flow", "Status", "power_flow", "solver_path"]
