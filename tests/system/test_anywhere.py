"""What goes wrong on Windows in particular, and must work on every system."""

import errno
import mmap
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import BRI, ROOT, WINDOWS, assert_close, bri, gaussian, listing, load, report, save, spd
from threadpoolctl import threadpool_info, threadpool_limits

import bri_cli
from bri_cli import system
from bri_cli.job.output import staging
from bri_cli.system import blas_threads, files, machine, process


def test_only_the_system_folder_asks_which_system_it_is():
    asking = re.compile(
        r"sys\.platform|os\.name|import (fcntl|resource|msvcrt)|system\.(WINDOWS|MACOS|LINUX)|os\.p(read|write)"
    )
    sources = [path for path in (ROOT / "bri_cli").rglob("*.py") if path.parent.name != "system"]
    assert sources and not [path for path in sources if asking.search(path.read_text("utf-8"))]


@pytest.mark.parametrize("ending", ["h5", "csv", "mat", "giv"])
def test_spaces_accents_and_scratch_on_another_drive(ending):
    os.mkdir("mes données 数据")
    source, out = (os.path.abspath(f"mes données 数据/{name}") for name in ("entrée.h5", f"résultat é.{ending}"))
    with tempfile.TemporaryDirectory(prefix="bri-demo-", dir=ROOT) as scratch:  # under Wine, that is Z: and this is C:
        bri("invert", save(source, a := spd(30)), out, "--scratch", scratch, "--quiet")
        bri("factor", source, "f", "--scratch", scratch, "--quiet")
        assert listing(scratch) == []
    assert_close(bri_cli.invert(out).result, a), assert_close(bri_cli.invert("f").result, np.linalg.inv(a))


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("ending", ["h5", "csv"])
def test_an_output_that_another_program_holds_open(ending, method, monkeypatch):
    def refused(source, target, replace=os.replace):
        if target == os.path.realpath(out):
            (error := PermissionError(13, "Access is denied")).winerror = 5
            raise error
        replace(source, target)

    Path(out := f"out.{ending}").write_text("old")
    with open(out) as held, monkeypatch.context() as patch:
        if not WINDOWS:  # which alone forbids it
            patch.setattr(staging.os, "replace", refused)
        with pytest.raises(bri_cli.InputError, match="another program has it open") as caught:
            bri_cli.invert(save("in.npy", a := spd(30)), out, force=True, method=method)
        assert held.read() == "old" and "same command" in caught.value.__notes__[0]
    found = bri_cli.invert("in.npy", out, force=True, method=method)
    assert found.resumed and found.details.get("passes", 1) == 1
    assert_close(bri_cli.invert(out).result, a)
    assert listing() == ["in.npy", out]


@pytest.mark.parametrize("encoding", ["cp437", "cp1252"])
def test_a_console_that_is_not_utf8(encoding):
    pandas.DataFrame(np.ones((2, 2)), *[["Ж", "数"]] * 2).to_csv("in.csv")
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    for command, status in (("invert in.csv out.h5", 3), ("invert --help", 0), ("info in.csv --inspect", 0)):
        done = subprocess.run([BRI, *command.split()], capture_output=True, env=environment)
        assert done.returncode == status and b"Traceback" not in done.stderr
        assert "help" in command or rb"\u0416" in done.stdout + done.stderr


def test_piped_binary_input():
    data = Path(save("in.npy", a := gaussian(40))).read_bytes()
    subprocess.run([BRI, "invert", "-", "out.h5"], input=data, check=True, capture_output=True)
    assert_close(load("out.h5"), np.linalg.inv(a))
    assert listing() == ["in.npy", "out.h5"] and report("diag", "in.npy", "-o", "d.npy")["traffic_bytes"] != 0


OPTIONAL = [
    "RWF_NOWAIT",
    "preadv",
    "pwritev",
    "posix_fadvise",
    "O_NOFOLLOW",
    "link",
    "sched_getaffinity",
    "MADV_HUGEPAGE",
]


@pytest.mark.parametrize("lacking", [OPTIONAL[:1], OPTIONAL], ids=["one", "all"])
def test_a_python_that_lacks_calls(lacking, monkeypatch):
    for name in lacking:
        monkeypatch.delattr(mmap if name.startswith("MADV") else os, name, raising=False)
    bri_cli.factor(save("in.h5", a := gaussian(700)), "f", k=4)
    bri_cli.invert("f", "out.h5")
    assert_close(load("out.h5"), np.linalg.inv(a))


def test_blas_is_limited_in_the_workers_and_restored():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def in_a_worker():
        blas_threads.follow()
        return counts()

    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(1) as worker:
        with blas_threads.limited(1):
            with blas_threads.limited(2):
                assert worker.submit(in_a_worker).result() == counts() == {2}
            assert worker.submit(in_a_worker).result() == counts() == {1}
        assert counts() == {2}

    def elsewhere():
        with threadpool_limits(2, user_api="blas"):
            return counts()

    with ThreadPoolExecutor(1) as other:  # bri has let go of the limit
        assert other.submit(elsewhere).result() == {2}


@pytest.mark.parametrize(("code", "status"), [(64, 2), (223, 4), (665, 4), (1295, 4), (None, 2)])
def test_what_windows_calls_an_invalid_argument(code, status, monkeypatch):
    def fail(*_):
        (error := OSError(errno.EINVAL, "what Windows says")).winerror = code
        monkeypatch.setattr(system, "WINDOWS", True)
        raise error

    monkeypatch.setattr(files, "write_at", fail)
    with pytest.raises(bri_cli.BriError, match="what Windows says") as caught:
        bri_cli.invert(spd(3), "out.h5")
    assert caught.value.status == status


def test_only_a_pipe_is_a_closed_pipe(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)
    reader, writer = os.pipe()
    with open(reader), open(writer, "w") as pipe, open("out.csv", "w") as file:
        for stream in (pipe, file):
            with pytest.raises(OSError) as caught, process.printing_to(stream):
                raise OSError(errno.EINVAL, "Invalid argument")
            assert isinstance(caught.value, BrokenPipeError) == (stream is pipe)


def test_a_table_on_stdout_has_the_bytes_of_a_file():
    pandas.DataFrame(spd(2), *[["Łódź", "数"]] * 2).to_csv("in.csv")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.run([BRI, "solve", "in.csv", "in.csv", "-"], capture_output=True, env=environment).stdout
    bri("solve", "in.csv", "in.csv", "out.csv")
    assert printed == Path("out.csv").read_bytes()


def test_memcheck_passes_over_the_launcher_of_a_windows_venv(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)
    monkeypatch.setattr(sys, "_base_executable", "base.exe")
    assert process.own_python() == ("base.exe", {"__PYVENV_LAUNCHER__": sys.executable})


@pytest.mark.parametrize("granted", [{"MEM_PER_NODE": "900"}, {"MEM_PER_CPU": "450", "CPUS_ON_NODE": "2"}])
def test_the_memory_that_slurm_grants(granted, monkeypatch):
    for name, value in granted.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert machine.available_memory() == 900 << 20
