"""Running `tdopf`, and comparing what it stores."""

import json
import os
import subprocess
import sys

import h5py
import numpy as np
from typer.testing import CliRunner

from tdopf_jax._cli import app


def tdopf(*words):
    """In this process."""
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def tdopf_json(*words, status=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    done = tdopf(*words, "--json")
    assert done.exit_code == status, done.stderr
    return json.loads(done.stdout, parse_constant=refuse)


def start(*words, devices=1, prelude=""):
    """In a process of its own."""
    return subprocess.Popen(
        [
            sys.executable,
            "-c",
            f"{prelude}\nfrom tdopf_jax._cli import main; main()",
            *map(str, words),
        ],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*words, **options):
    process = start(*words, **options)
    _, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors


def contents(path):
    found = {}

    def read(name, node):
        if isinstance(node, h5py.Dataset):
            data = np.asarray(node[()])
            found[name] = data.tolist() if data.dtype == object else data.tobytes()

    with h5py.File(path) as file:
        file.visititems(read)
        return found | {f"@{name}": value for name, value in file.attrs.items()}


def assert_same_bits(path, expected):
    ours, theirs = contents(path), contents(expected)
    assert ours.keys() == theirs.keys()
    assert [name for name in ours if ours[name] != theirs[name]] == []
