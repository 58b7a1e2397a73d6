"""NVIDIA's and XLA's compilers on the GPU kernel, with no GPU, and what is said when one fails."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

import tdopf_jax as td
from tdopf_jax._flow.cuda import card, nvidia
from tests import networks
from tests.commands import tdopf
from tests.places import ROOT

needs_nvrtc = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is tested on Linux alone.")


def compiled_for_a_card(*words):
    """The rows of `python -m benchmarks.gpu`, which needs a process with JAX's CUDA plugin."""
    folders = [str(ROOT / "build" / "cuda"), os.environ.get("PYTHONPATH", "")]
    if not (Path(folders[0], "jax_plugins").exists() or importlib.util.find_spec("jax_plugins")):
        pytest.skip("JAX's CUDA plugin is not installed; make test tries to install it.")
    if not shutil.which("ptxas"):
        pytest.skip("CUDA's ptxas is not on the PATH.")
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.gpu", "--json", *words],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(folders)},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_batch_at_1354_buses_is_few_launches():
    found = compiled_for_a_card("--path", "cuda", "flow:case1354pegase")
    (program,) = found["programs"]
    assert 7 <= program["Launches"] <= 30
    assert program["Atomic float scatters"] == 0
    single = next(each for each in found["kernels"] if each["Kernel"] == "newton, float")
    assert single["Spilled bytes"] == 0 and single["Registers"] > 32


@pytest.mark.slow
def test_every_kind_of_program_compiles():
    kinds = ("gradient", "security", "float32", "sweep", "swarm")
    found = compiled_for_a_card("--path", "cuda", *(f"{kind}:case_ieee30" for kind in kinds))
    assert [program["Atomic float scatters"] for program in found["programs"]] == [0] * len(kinds)
    names = {each["Kernel"] for each in found["kernels"]}
    assert names == {"islands", "newton, float", "newton, double", "linear, double"}


@needs_nvrtc
def test_a_failure_to_compile_gives_the_compilers_words():
    assert ".entry kernel" in nvidia.compiled('extern "C" __global__ void kernel() {}')
    with pytest.raises(td.InputError, match=r'(?s)GPU kernel cannot run.*"missing" is undefined'):
        nvidia.compiled("__global__ void kernel() { missing(); }")


@pytest.fixture
def asked_for(monkeypatch):
    monkeypatch.setenv("TDOPF_SOLVER", "cuda")
    card.local_card.cache_clear()
    yield
    card.local_card.cache_clear()


def test_without_a_gpu_there_is_an_error_and_no_other_path(asked_for, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with pytest.raises(td.InputError, match=r"found no GPU.*\[cuda\]"):
        td.power_flow(networks.radial())
    done = tdopf("flow", "ieee30")
    assert done.exit_code == 2 and "The GPU kernel cannot run. JAX has found no GPU" in done.stderr


def test_a_launch_that_fails_ends_a_command_with_its_cause(monkeypatch):
    def failing(*_, **__):
        raise jax.errors.JaxRuntimeError("INTERNAL: CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(td, "sweep", failing)
    done = tdopf("sweep", "ieee30")
    assert done.exit_code == 1
    assert "The GPU could not run the program: INTERNAL: CUDA_ERROR_LAUNCH" in done.stderr


def pretend_driver(monkeypatch, version=13000, capability=9, status=0):
    """It answers as NVIDIA's does, and has the real bindings' names."""
    from cuda.bindings import driver

    result = driver.CUresult(status)
    names = driver.CUdevice_attribute
    attributes = {
        names.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: capability,
        names.CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT: 132,
        names.CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN: 232448,
    }
    pretended = SimpleNamespace(
        CUdevice_attribute=names,
        cuDriverGetVersion=lambda: (result, version),
        cuDeviceGet=lambda ordinal: (result, ordinal),
        cuDeviceGetAttribute=lambda key, device: (result, attributes[key]),
    )
    monkeypatch.setattr(nvidia, "_driver", lambda: pretended)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@needs_nvrtc
def test_the_card_is_read_from_the_driver(asked_for, monkeypatch):
    pretend_driver(monkeypatch, version=99000)
    assert card.local_card() == card.Card(multiprocessors=132, shared_bytes=232448)
    assert td.solver_path() == "cuda"


@needs_nvrtc
@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ({"version": 12080}, r"driver only of 12\.8\. Update the driver"),
        ({"version": 99000, "capability": 7}, "needs an Ampere card"),
        ({"status": 100}, "CUDA_ERROR_NO_DEVICE"),
    ],
)
def test_a_card_or_a_driver_that_will_not_do(driver, message, asked_for, monkeypatch):
    pretend_driver(monkeypatch, **driver)
    with pytest.raises(td.InputError, match=message):
        td.solver_path()
