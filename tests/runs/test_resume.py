"""Nothing is lost, and nothing depends on how a run was cut up."""

import os
import random
import shutil
import signal
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import tdopf_jax as td
from tdopf_jax._runs.storage.files import exclusive
from tdopf_jax._runs.storage.store import finished_blocks
from tests.commands import assert_same_bits, finish, start, tdopf

RUNS = {
    "solve": (
        "solve",
        "ieee30",
        "--outage",
        "1-2",
        "--trials",
        333,
        "--particles",
        10,
        "--iterations",
        40,
    ),
    "sweep": (
        "sweep",
        "ieee30",
        "--outage",
        "2-5",
        "--samples",
        150_001,
        "--ambient-sigma",
        5,
        "--store",
        "loss",
    ),
}


@pytest.fixture(scope="module", params=RUNS)
def run(request, tmp_path_factory):
    """A command, and the file of its uninterrupted run on one device."""
    words, whole = RUNS[request.param], tmp_path_factory.mktemp("whole") / "run.h5"
    finish(*words, "--out", whole)
    return words, whole


def wait_for_a_new_block(process, out):
    before, deadline = len(finished_blocks(out)), time.monotonic() + 120
    while len(finished_blocks(out)) <= before and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_killed_ten_times(run, tmp_path):
    (words, whole), out, moments = run, tmp_path / "run.h5", random.Random(0)
    expected = td.read_run(whole)
    name, item = ("history_cost", "trial") if words[0] == "solve" else ("loss", "scenario")
    for _ in range(10):
        with start(*words, "--out", out, "--resume", "--block-size", 1) as process:
            wait_for_a_new_block(process, out)
            time.sleep(moments.uniform(0, 0.04))
            process.kill()
        partial = td.read_run(out)
        assert not partial.complete and partial.finished > 0
        np.testing.assert_array_equal(partial[name], expected[name][partial[item]])
    assert "UNFINISHED" in td.write_report(out, tmp_path / "so_far.html").read_text()
    finish(*words, "--out", out, "--resume")
    assert_same_bits(out, whole)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "so_far.html"]


@pytest.mark.slow
def test_a_sampled_opf_is_killed_and_resumed_on_two_devices(tmp_path):
    words = "opf", "ieee30", "--samples", 2001, "--load-sigma", 0.03, "--store", "price_p"
    whole, out = tmp_path / "whole.h5", tmp_path / "run.h5"
    finish(*words, "--out", whole)
    with start(*words, "--out", out, "--block-size", 1) as process:
        wait_for_a_new_block(process, out)
        process.kill()
    assert 0 < td.read_run(out).finished < 2001
    finish(*words, "--out", out, "--resume", devices=2)
    assert_same_bits(out, whole)


@pytest.mark.slow
def test_another_block_size_on_two_devices(run, tmp_path):
    words, whole = run
    finish(
        *words,
        "--out",
        tmp_path / "run.h5",
        "--block-size",
        17 if words[0] == "solve" else 5000,
        devices=2,
    )
    assert_same_bits(tmp_path / "run.h5", whole)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_dask_workers_of_which_one_is_killed(run, tmp_path):
    (words, whole), out = run, tmp_path / "run.h5"
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(cluster.workers.values()))
        remote = "--block-size", 1, "--scheduler", cluster.scheduler_address
        with start(*words, "--out", out, *remote) as process:
            while not client.processing()[victim.worker_address]:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            os.kill(victim.pid, signal.SIGKILL)  # with blocks in hand
            assert process.wait(timeout=300) == 0, process.stderr.read()
    assert_same_bits(out, whole)


@pytest.mark.slow
def test_ctrl_c_and_a_full_disk(run, tmp_path):
    (words, whole), out = run, tmp_path / "run.h5"
    # A background job inherits a SIGINT that is ignored.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with start(*words, "--out", out, "--block-size", 1, prelude=listen) as process:
        wait_for_a_new_block(process, out)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and "--resume" in process.stderr.read()
    # The first limit stops a block, and the second stops the merge.
    for size in (2000, whole.stat().st_size // 2):
        kept = td.read_run(out).finished
        limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
        with start(*words, "--out", out, "--resume", "--block-size", 1, prelude=limit) as process:
            errors = process.communicate()[1]
        assert process.returncode == 1 and "--resume" in errors and "Traceback" not in errors
        assert td.read_run(out).finished >= kept > 0
    assert td.read_run(out).finished == td.read_run(out).count
    finish(*words, "--out", out, "--resume")
    assert_same_bits(out, whole)


def test_a_ctrl_c_inside_a_finaliser_is_not_lost():
    prelude = (
        "import signal, time, weakref, tdopf_jax as td;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "press = lambda: weakref.finalize(set(), signal.raise_signal, signal.SIGINT);"
        "td.screen = lambda *_, **__: (press(), [time.sleep(0.1) for _ in range(100)])"
    )
    with start("screen", "ieee30", prelude=prelude) as process:
        errors = process.communicate()[1]
    assert process.returncode == 130 and "Interrupted" in errors, errors


@pytest.mark.slow
def test_a_result_is_not_overwritten_or_resumed_with_other_settings(run, tmp_path):
    (words, whole), out = run, tmp_path / "run.h5"
    shutil.copy(whole, out)
    for extra, message in (
        ((), "exists"),
        (("--resume", "--rise", 40), "rise was 30.0 and is now 40.0"),
        (("--resume", "--seed", 1), "seed was 0 and is now 1"),
        (("--resume", "--max-temperature", 90), "max_temperature differs"),
        (("--resume", "--overwrite"), "one of"),
    ):
        done = tdopf(*words, "--out", out, *extra)
        assert done.exit_code == 2 and message in done.stderr
    with exclusive(out):
        assert "Another run" in tdopf(*words, "--out", out, "--overwrite").stderr
    again = tdopf(*words, "--out", out, "--resume")
    assert again.exit_code == 0 and "power flows in" not in again.stderr
    assert out.read_bytes() == whole.read_bytes()


def test_a_trial_does_not_depend_on_how_many_there_are(study30):
    problem, search = (
        study30.problem(outages="1-2"),
        td.Search(particles=10, iterations=40, start="random", polish=False),
    )
    few, many = (td.solve(problem, search, trials=count) for count in (3, 20))
    np.testing.assert_array_equal(few.history.fitness, many.history.fitness[:3])
    assert len(set(many.swarm_costs)) == 20
