"""Runs on the file systems, clusters and JAX settings that users have."""

import errno
import fcntl
import os
import shutil
import stat
import threading
import time
import warnings
from importlib import metadata

import dask
import h5py
import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError

import tdopf_jax as td
from tdopf_jax._cli.process import dask_client
from tdopf_jax._runs.groups import item_key
from tdopf_jax._runs.storage import locks
from tdopf_jax._runs.storage.files import exclusive
from tests import networks
from tests.commands import start
from tests.places import REFERENCE


def sweep(**options):
    return td.sweep(networks.radial(), **({"samples": 10, "store": ["loss"]} | options))


def failing(code):
    def call(*arguments):
        raise OSError(code, os.strerror(code))

    return call


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.slow
def test_a_file_system_with_no_locks(code, tmp_path, monkeypatch):
    out = tmp_path / "run.h5"
    sweep()  # so that the compilation cache takes no lock below
    monkeypatch.setattr(fcntl, "flock", failing(code))
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 1.5)
    with exclusive(out), pytest.raises(td.InputError, match="Another run"):
        sweep(out=out)
    assert sweep(out=out).converged == 10 and os.listdir(tmp_path) == ["run.h5"]


def test_the_claim_of_a_killed_run_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 1.0)
    out, marker = tmp_path / "run.h5", tmp_path / ".run.h5.owner"
    with exclusive(out):
        claim = marker.read_bytes()
    marker.write_bytes(claim)  # as it is left, with nobody to renew it
    with exclusive(out):
        assert marker.read_bytes() != claim


def test_a_folder_that_cannot_be_synced(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            failing(code)()

    monkeypatch.setattr(os, "fsync", fsync)
    code = errno.EINVAL
    sweep(out=tmp_path / "run.h5")
    assert td.read_run(tmp_path / "run.h5").complete
    code = errno.EIO
    with pytest.raises(OSError, match="Input/output"):
        sweep(out=tmp_path / "other.h5")


def test_a_locked_or_truncated_result_is_called_so(tmp_path):
    path = shutil.copy(REFERENCE / "sweep_v1.h5", tmp_path)
    with open(path) as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(td.InputError, match="is locked"):
            td.read_run(path)
    for size in (50_000, 40, 3, 0):
        os.truncate(path, size)
        with pytest.raises(td.InputError, match="is truncated"):
            td.read_run(path)


def test_a_truncated_block_is_named(tmp_path):
    folder = shutil.copytree(REFERENCE / "unfinished_v1.h5.blocks", tmp_path / "run.h5.blocks")
    os.truncate(next(folder.iterdir()), 5000)
    with pytest.raises(td.InputError, match=r"4096\.h5: it is truncated.*computes it again"):
        td.read_run(shutil.copy(REFERENCE / "unfinished_v1.h5", tmp_path / "run.h5"))["loss"]


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_an_items_key_is_that_of_jaxs_defaults(seed):
    expected = jax.random.fold_in(jax.random.key(seed), 3)
    assert item_key(jax.numpy.int64(seed), 3) == expected


@pytest.mark.slow
def test_no_setting_of_jax_changes_the_draws(study30):
    def draws():
        search = td.Search(trials=1, particles=4, iterations=2, start="random", polish=False)
        return sweep()["loss"], td.solve(study30.problem(), search).swarm_costs

    usual = draws()
    other = {
        "jax_default_prng_impl": "rbg",
        "jax_threefry_partitionable": False,
        "jax_random_seed_offset": 1,
    }
    before = {name: jax.config.values[name] for name in other}
    try:
        for name, value in other.items():
            jax.config.update(name, value)
        for found, expected in zip(draws(), usual, strict=True):
            np.testing.assert_array_equal(found, expected)
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.mark.slow
def test_a_damaged_compilation_cache_heals(tmp_path, monkeypatch):
    def flow():
        with start("flow", "ieee30") as process:
            errors = process.communicate()[1]
        assert process.returncode == 0 and "warning" not in errors, errors
        return {path.name: path.stat().st_size for path in tmp_path.glob("*/*-cache")}

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    entries = flow()
    largest, *_, smallest = sorted(entries, key=entries.get, reverse=True)
    os.truncate(tmp_path / "tdopf-jax" / largest, 100)
    (tmp_path / "tdopf-jax" / smallest.replace("-cache", "-atime")).unlink()
    assert flow()[largest] > entries[largest] / 2


def local_cluster(tmp_path, n_workers=1):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=str(tmp_path),
    )


def test_a_cluster_with_no_workers_is_announced(tmp_path):
    said = []
    with (
        local_cluster(tmp_path, 0) as cluster,
        Client(cluster) as client,
        warnings.catch_warnings(),
    ):

        def add_a_worker(message, *_):
            said.append(str(message))
            cluster.scale(1)

        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = add_a_worker
        assert sweep(client=client).summary() == sweep().summary()
    assert sum("has no workers" in message for message in said) == 1


def test_a_worker_of_another_version_is_refused(tmp_path, monkeypatch):
    version = metadata.version

    def older_on_workers(name):
        here = threading.current_thread() is threading.main_thread()
        return "0.0.1" if name == "tdopf-jax" and not here else version(name)

    with local_cluster(tmp_path) as cluster, Client(cluster) as client:
        monkeypatch.setattr(metadata, "version", older_on_workers)
        with pytest.raises(td.InputError, match=r"worker at .* has tdopf-jax 0\.0\.1"):
            sweep(client=client)


def test_scenario_rows_travel_as_data_and_outlive_their_worker(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "year.h5", "w") as file:
        file["load_scale"] = np.linspace(0.5, 1.5, 40_000)
    options = {"scenarios": tmp_path / "year.h5", "samples": None, "block_size": 1}
    with local_cluster(tmp_path, 2) as cluster, Client(cluster) as client:
        submit, inputs = client.submit, []

        def lose_the_first_inputs(*arguments, **options):
            inputs.append(arguments[-1])
            if len(inputs) == 1:
                (holder,) = client.who_has(inputs)[inputs[0].key]
                cluster.sync(cluster.scheduler.remove_worker, holder, stimulus_id="test")
            return submit(*arguments, **options)

        monkeypatch.setattr(client, "submit", lose_the_first_inputs)
        np.testing.assert_array_equal(
            sweep(client=client, **options)["loss"], sweep(**options)["loss"]
        )
    assert len(inputs) > 10 and {type(each).__name__ for each in inputs} == {"Future"}


def test_a_message_that_misses_the_scheduler_logs_no_traceback(tmp_path, caplog):
    async def closed(*_, **__):
        raise CommClosedError

    caplog.set_level("INFO", "distributed")  # as Dask sets it
    with local_cluster(tmp_path, 0) as cluster, dask_client(cluster.scheduler_address) as client:
        stream = client.scheduler_comm
        stream.comm.write = closed
        client.loop.add_callback(stream.send, {"op": "heartbeat-client"})
        for _ in range(1000):
            if stream.please_stop:
                break
            time.sleep(0.01)
        assert stream.please_stop and "Traceback" not in caplog.text


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_command_with_advice(tmp_path):
    out = tmp_path / "run.h5"
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "2s"})  # for the teardown
    with impatient, local_cluster(tmp_path) as cluster:
        remote = "--out", out, "--block-size", 1, "--scheduler", cluster.scheduler_address
        with start("sweep", "ieee30", "--samples", 10**8, *remote) as process:
            while not list(tmp_path.glob("run.h5.blocks/0*.h5")):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            cluster.sync(cluster.scheduler.close)
            errors = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "Traceback" not in errors, errors
    assert "scheduler was lost" in errors and "--resume" in errors
    assert td.read_run(out).finished
