"""Files in and out, and their validation. All parsing and column numbers end here."""

from tdopf_jax._cases.load import data_folder, load_case, load_study
from tdopf_jax._cases.study import Study

__all__ = ["Study", "data_folder", "load_case", "load_study"]
