"""Files in and out, and their validation. All parsing and column numbers end here."""

from tdopf_jax._cases.load import data_folder, load_case, load_study
from tdopf_jax._cases.matpower.writer import write_case
from tdopf_jax._cases.scenarios.fields import Scenarios
from tdopf_jax._cases.scenarios.reader import read_scenarios
from tdopf_jax._cases.study import Study

__all__ = [
    "Scenarios",
    "Study",
    "data_folder",
    "load_case",
    "load_study",
    "read_scenarios",
    "write_case",
]
