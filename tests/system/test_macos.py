"""The branches for macOS, against stand-ins that behave as its manual pages say."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from support import WINDOWS, assert_close, listing, posix_only, save, spd

import bri_cli
from bri_cli import system
from bri_cli.system import files, machine

if not WINDOWS:
    import fcntl
    import resource

pytestmark = posix_only("the calls that these stand-ins replace")


@pytest.fixture(autouse=True)
def macos(monkeypatch):
    monkeypatch.setattr(system, "MACOS", True), monkeypatch.setattr(system, "LINUX", False)
    monkeypatch.setattr(files, "CAN_ADVISE", False), monkeypatch.setattr("bri_cli.runtime.store.tiles.CAN_MAP", False)
    monkeypatch.delattr(psutil.Process, "io_counters", raising=False)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False), monkeypatch.delattr(os, "posix_fadvise", raising=False)
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="darwin"))


def test_piped_input_is_read_whole(monkeypatch):
    """fd(4): opening /dev/fd/N is a dup of N, and so shares its offset."""
    plain, a = open, spd(30)

    def opened(path, *args, **options):
        return plain(os.dup(int(path[8:])) if str(path).startswith("/dev/fd/") else path, *args, **options)

    np.savetxt(text := io.BytesIO(), a)
    monkeypatch.setattr("builtins.open", opened)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(isatty=lambda: False, buffer=io.BytesIO(text.getvalue())))
    assert_close(bri_cli.invert("-").result, np.linalg.inv(a))
    assert listing() == []


@pytest.mark.parametrize("supported", [True, False])
def test_the_output_reaches_the_disk(supported, monkeypatch):
    """fsync(2): only F_FULLFSYNC, which is 51, empties the drive's cache. Not every file system has it."""
    synced = []

    def control(descriptor, command):
        if not supported:
            raise OSError(errno.ENOTSUP, "not supported")
        synced.append((command, os.fstat(descriptor).st_ino))

    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(("fsync", os.fstat(descriptor).st_ino)))
    bri_cli.invert(spd(5), "out.h5")
    assert (51 if supported else "fsync", os.stat("out.h5").st_ino) in synced


def test_figures_of_the_report(monkeypatch):
    """getrusage(2): ru_maxrss is in bytes. psutil has no counters of input and output there."""
    monkeypatch.setattr(resource, "getrusage", lambda _: SimpleNamespace(ru_maxrss=50 << 30))
    assert machine.peak_rss() == 50 << 30
    assert bri_cli.invert(save("in.npy", spd(5)), "out.h5").as_dict()["traffic_bytes"] is None


def test_what_finder_leaves_in_a_factor_folder():
    bri_cli.factor(spd(5), "f")
    for folder in ("f", *Path("f").glob("*-cholesky")):
        Path(folder, ".DS_Store").write_bytes(b"\0\0\0\1Bud1"), Path(folder, "._factors.json").touch()
    assert_close(bri_cli.invert("f").result, np.linalg.inv(spd(5)))
    bri_cli.factor(2 * spd(5), "f", force=True)
    assert_close(bri_cli.invert("f").result, np.linalg.inv(spd(5)) / 2)


def test_accelerate_is_told_its_threads_before_it_loads():
    code = """
import os, sys
from bri_cli.cli.main import main
show = lambda: print(os.getenv("VECLIB_MAXIMUM_THREADS"))
sys.addaudithook(lambda event, args: event == "import" and args[0] == "numpy" and show())
main()
"""
    done = subprocess.run([sys.executable, "-c", code, "generate", "a.npy", "--m=3"], capture_output=True, text=True)
    assert done.stdout.split() == ["1"]
