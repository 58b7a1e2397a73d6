"""The manual's SLURM script, on this machine alone."""

import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from distributed import Client

import tdopf_jax as td
from tests.places import ROOT


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="The script makes its key with openssl.")
def test_it_runs_and_admits_no_client_without_its_key(tmp_path):
    page = (ROOT / "docs" / "scaling-out.md").read_text(encoding="utf-8")
    port = free_port()
    script = re.search(r"```sh\n(#!/bin/bash.*?)```", page, re.S)[1]
    script = script.replace("$(hostname):8786", f"127.0.0.1:{port}").replace("srun ", "")
    script = script.replace("100000", "2 --particles 4 --iterations 2")
    # The run waits until the stranger has tried.
    script = script.replace("XLA_PYTHON", "until [ -e tried ]; do sleep 0.2; done\nXLA_PYTHON")
    (tmp_path / "study.toml").write_text('case = "ieee30"\n')
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    job = subprocess.Popen(["bash", "-c", script], cwd=tmp_path, env=os.environ | {"PATH": path})
    try:
        deadline = time.monotonic() + 60
        while not is_open(port) and time.monotonic() < deadline:
            time.sleep(0.2)
        (secrets,) = tmp_path.glob(".dask.*")
        assert is_open(port) and secrets.stat().st_mode & 0o077 == 0
        with pytest.raises(OSError):
            Client(f"tcp://127.0.0.1:{port}", timeout=2)
        trusting = ssl.create_default_context(cafile=secrets / "cert.pem")
        with socket.create_connection(("127.0.0.1", port), timeout=10) as plain:
            keyless = trusting.wrap_socket(plain, server_hostname="tdopf")
            with keyless, suppress(ssl.SSLError, ConnectionError):
                assert keyless.recv(1) == b""  # an admitted client would be greeted
    finally:
        (tmp_path / "tried").touch()
        status = job.wait(timeout=240)
    assert status == 0 and td.read_run(tmp_path / "run.h5").complete and not secrets.exists()
