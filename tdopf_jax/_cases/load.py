"""From anything that names a network to a Study."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tdopf_jax._cases.matpower import read_m, read_mat
from tdopf_jax._cases.problems import quoted
from tdopf_jax._cases.study import Study, bare_study
from tdopf_jax._cases.tables import case_tables
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid


def data_folder() -> Path:
    """Where the built-in study and its reference tables are."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "_data"
    return installed if installed.is_dir() else package.parent / "data"


def load_study(source: Any) -> Study:
    path = data_folder() / "ieee30.m" if source == "ieee30" else Path(source)
    return bare_study(path.stem, read_m(path))


def load_case(source: Any) -> Grid:
    return load_study(source).grid
