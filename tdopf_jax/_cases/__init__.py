"""Files in and out, and their validation. All parsing and column numbers end here."""

from tdopf_jax._cases.conductors import CONDUCTORS
from tdopf_jax._cases.load import data_folder, load_case, load_study
from tdopf_jax._cases.scenarios import Scenarios, read_scenarios
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.writer import write_case

__all__ = [
    "CONDUCTORS",
    "Scenarios",
    "Study",
    "data_folder",
    "load_case",
    "load_study",
    "read_scenarios",
    "write_case",
]
