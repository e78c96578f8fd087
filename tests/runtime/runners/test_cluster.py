"""Real Dask clusters, on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from strikes import wait_for
from support import BRI, assert_close, bri, gaussian, listing, load, ratio, save, spd

import bri_cli
from bri_cli.runtime.runners.worker import unfit

DASK = "import bri_cli.runtime.runners.worker; from dask.__main__ import main; main()"  # the first mends Wine's clock


@pytest.fixture
def workers():
    from distributed import Client

    with ExitStack() as stack:

        def start(*args):
            common = "--host", "127.0.0.1", "--scheduler-file", "cluster.json", "--no-dashboard"
            command = [sys.executable, "-P", "-c", DASK, *args, *common, "--dashboard-address", "127.0.0.1:0"]
            child = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(child.kill)
            return child

        start("scheduler", "--port", "0")
        children = [start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", "dask") for _ in range(2)]
        wait_for(Path("cluster.json").exists)
        with Client(scheduler_file="cluster.json", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        yield children


def test_every_job_on_a_cluster_and_a_killed_worker(workers, tile):
    tile(12)
    options = {"scheduler": json.loads(Path("cluster.json").read_text())["address"]}
    a, s = gaussian(40), spd(40)
    inverse = np.linalg.inv(a)
    assert_close(bri_cli.invert(s, **options).result, np.linalg.inv(s))
    assert_close(bri_cli.diag(a, **options).result, inverse.diagonal())
    assert_close(bri_cli.block(a, 1, 0, k=2, **options).result, inverse[20:, :20])
    assert_close(bri_cli.solve(a, s, **options).result, inverse @ s)
    assert_close(bri_cli.invert(a, method="bri", k=4, **options).result, inverse)
    assert_close(bri_cli.diag(a, method="bri", k=3, **options).result, inverse.diagonal())
    assert_close(bri_cli.solve(a, s, method="mixed", **options).result, inverse @ s)
    points = gaussian(40, columns=3)
    model = {"kernel": "rbf", "sigma": 1, "at": points[:30] + 0.1, "variance": True}
    y = np.sin(points[:, 0]) + a[0] / 5
    assert_close(
        bri_cli.predict(points, y, **model, **options).result, bri_cli.predict(points, y, **model).result, 1e-6
    )
    design = np.c_[points, y], {"gamma": 3, "sigma": 1, "folds": 2}
    assert_close(bri_cli.lssvm(design[0], **design[1], **options).result, bri_cli.lssvm(design[0], **design[1]).result)
    with bri_cli.Inverse(a, **options) as n:
        assert_close(n @ s, inverse @ s)
    assert bri_cli.invert(s - 1.2 * np.eye(40), **options).positive_definite is False
    with pytest.raises(bri_cli.SingularError):
        bri_cli.invert(np.ones((40, 40)), **options)

    a = gaussian(120)
    a[:60, :60] = 0
    with subprocess.Popen([BRI, "invert", save("in.npy", a), "out.h5", "--scheduler", "cluster.json"]) as job:
        wait_for(lambda: any(Path().glob("bri-scratch-*/*/F.2.2")))
        workers[0].kill()
        assert job.poll() is None
    assert job.returncode == 0
    assert ratio(a, load("out.h5")) < 30
    assert not any(Path().glob("bri-scratch-*"))


def test_a_local_cluster(tile):
    tile(12)
    done = bri("invert", save("in.npy", a := gaussian(50)), "out.h5", "--workers", 2, "--quiet")
    assert (done.stderr, listing()) == ("", ["in.npy", "out.h5"])
    assert np.array_equal(load("out.h5"), bri_cli.invert(a).result)


def test_workers_leave_the_callers_environment_alone():
    before = dict(os.environ)
    assert_close(bri_cli.invert(a := spd(9), workers=2).result, np.linalg.inv(a))
    assert os.environ == before


def test_an_unreachable_scheduler():
    save("in.npy", gaussian(5))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert address in bri("invert", "in.npy", "out.h5", "--scheduler", address, status=2).stderr
    assert listing() == ["in.npy"]


def test_a_worker_must_match_and_see_the_scratch():
    Path("marker").touch()
    assert unfit(bri_cli.__version__, "marker") is None
    assert "same version" in unfit("0.0.0", "marker")
    assert "--scratch" in unfit(bri_cli.__version__, "elsewhere/marker")


def test_a_cluster_that_requires_tls(monkeypatch):
    from distributed import LocalCluster, Security

    from bri_cli.runtime.runners import worker

    security = Security.temporary()
    Path("cert.pem").write_text(security.tls_client_cert), Path("key.pem").write_text(security.tls_client_key)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    local["startup_information"] = {"bri": worker.version}  # its import mends Wine's clock
    with LocalCluster(n_workers=1, security=security, protocol="tls", **local) as cluster:
        command = "invert", save("in.npy", a := spd(20)), "out.h5", "--scheduler", cluster.scheduler_address
        assert "TLS" in bri(*command, status=2).stderr
        settings = {"REQUIRE_ENCRYPTION": "True", "TLS__CA_FILE": "cert.pem", "TLS__CLIENT__CERT": "cert.pem"}
        for name, value in (settings | {"TLS__CLIENT__KEY": "key.pem"}).items():
            monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__{name}", value)
        bri(*command)
    assert_close(load("out.h5"), np.linalg.inv(a))
