"""Interruptions of every kind."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from strikes import KILL, KILLED, PAUSE, STOPPING, interrupted, run, steps_of, strike, wait_for
from support import BRI, MKL, WINDOWS, WINE, assert_close, bri, gaussian, listing, load, ratio, report, save, spd

import bri_cli
from bri_cli import InputError, ResourceError
from bri_cli.system import files

INVERT = "invert", "in.npy", "out.h5"


def interrupt(share=0.6, args=INVERT, number=KILL):
    return interrupted(share, *args, number=number)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kept", [0, 20])
@pytest.mark.parametrize("make", [gaussian, spd])
def test_sigkill_anywhere(make, kept, tile, resident, caplog):
    tile(10)
    resident(kept, checkpoint=0.002)
    save("in.npy", make(47))
    total = steps_of(*INVERT)
    expected = load(Path("out.h5").rename("expected.h5"))
    rng, resumed = np.random.default_rng(0), 0
    spread = (np.arange(16) + rng.random(16)) * total / 16
    # Cleaning up takes many steps, so sealing and publishing get points of their own.
    for nth in [*(1 + spread.astype(int)), 2, 5, total - 4, total - 3, total]:
        status = run(strike(nth, *INVERT)).returncode
        assert status == KILLED or (kept and not status)  # checkpoints, and so steps, depend on the clock
        if published := os.path.exists("out.h5"):
            assert np.array_equal(load("out.h5"), expected)
        if published and not any(Path().glob("bri-scratch-*/job.json")):
            with pytest.raises(InputError, match="already exists"):  # as after any finished job
                bri_cli.invert("in.npy", "out.h5")
            resumed += 1
        else:
            resumed += bri_cli.invert("in.npy", "out.h5").resumed
        assert np.array_equal(load("out.h5"), expected)
        assert listing() == ["expected.h5", "in.npy", "out.h5"]
        os.unlink("out.h5")
    assert resumed >= 18
    assert not kept or "saved work" not in caplog.text


def test_a_rerun_with_less_memory(tile, resident):
    tile(10)
    resident(60, checkpoint=0)
    save("in.npy", a := gaussian(60))
    interrupt(0.2)
    resident(4)
    assert report(*INVERT)["resumed"]
    assert_close(load("out.h5"), np.linalg.inv(a))


def test_a_rerun_whose_tiles_no_longer_fit_starts_afresh(tile, monkeypatch):
    tile(1200)
    save("in.npy", a := gaussian(1300))
    interrupt(0.5)
    monkeypatch.delenv("BRI_TILE")
    assert "starts afresh" in bri(*INVERT, "--memory", f"{90 + WINE + MKL}M").stderr
    assert_close(load("out.h5"), np.linalg.inv(a))


@pytest.fixture
def a(tile):
    tile(10)
    save("in.npy", a := gaussian(60))
    return a


def test_a_rerun_redoes_little_even_with_other_threads(a):
    _, _, total = interrupt(0.75)
    assert steps_of(*INVERT, "--threads=1") < 0.35 * total
    assert_close(load("out.h5"), np.linalg.inv(a))


@pytest.mark.parametrize("number", STOPPING)
def test_a_signal_says_how_to_go_on(a, number):
    done, _, _ = interrupt(0.4, number=number)
    [scratch] = Path().glob("bri-scratch-*")
    assert done.returncode == 128 + number
    assert all(words in done.stderr for words in (scratch.name, "same command", files.removal([]).strip()))
    assert WINDOWS or scratch.stat().st_mode & 0o077 == 0
    assert report(*INVERT)["resumed"]


@pytest.mark.parametrize("change", ["input", "option"])
def test_state_is_not_reused_for_something_else(a, change):
    interrupt()
    if change == "input":
        before = os.stat("in.npy")
        save("in.npy", a := a + np.eye(60))
        os.utime("in.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    shift = float(change == "option")
    assert not bri_cli.invert("in.npy", "out.h5", shift=shift).resumed
    assert_close(load("out.h5"), np.linalg.inv(a + shift * np.eye(60)))


@pytest.mark.parametrize(
    "victims", ["bri-*/*/F.1.3", "bri-*/*result/[VX]*", "bri-*/*/journal.*", "bri-*/job.json", ".out*"]
)
def test_damaged_state_is_redone(a, victims):
    interrupt(0.8)
    paths = list(Path().glob(victims))
    assert paths
    for path in paths:
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 8].ljust(len(data), b"\0"))
    bri_cli.invert("in.npy", "out.h5")
    assert_close(load("out.h5"), np.linalg.inv(a))
    assert listing() == ["expected.h5", "in.npy", "out.h5"]


def test_damage_too_small_for_the_final_check_is_redone(a):
    _, expected, _ = interrupt(0.8)
    with open(".out.h5.bri-partial", "r+b") as stream:
        stream.seek(stream.read().index(load(expected)[0].tobytes()))
        stream.write(np.nextafter(load(expected)[0], 9).tobytes())
    assert bri_cli.invert("in.npy", "out.h5").resumed
    assert np.array_equal(load("out.h5"), load(expected))


def test_a_disk_that_fills_midway(a, monkeypatch):
    count, write = itertools.count(), files.write_at

    def filling(*args):
        if next(count) > 300:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*args)

    Path("out.h5").write_text("old")
    monkeypatch.setattr(files, "write_at", filling)
    with pytest.raises(ResourceError, match="disk is full"):
        bri_cli.invert("in.npy", "out.h5", force=True)
    assert Path("out.h5").read_text() == "old"
    monkeypatch.setattr(files, "write_at", write)
    assert bri_cli.invert("in.npy", "out.h5", force=True).resumed
    assert_close(load("out.h5"), np.linalg.inv(a))


def test_an_input_that_changes_during_the_run(a):
    with subprocess.Popen(strike(100, *INVERT, number=PAUSE), stderr=subprocess.PIPE, text=True) as child:
        wait_for(Path("paused").exists)
        time.sleep(0.02)  # past the granularity of timestamps
        save("in.npy", a.T)
        os.unlink("paused")
        assert "changed while" in child.communicate()[1]
    assert (child.returncode, listing()) == (2, ["in.npy"])


def test_two_jobs_for_one_output_and_a_shared_scratch(a):
    os.mkdir("shared")
    Path("shared/mine.txt").write_text("mine")
    first = strike(200, *INVERT, "--scratch=shared", "--json", number=PAUSE)
    with subprocess.Popen(first, stdout=subprocess.PIPE) as child:
        try:
            wait_for(Path("paused").exists)
            for scratch in ("shared", "."):
                assert "another bri job" in bri(*INVERT, "--force", "--scratch", scratch, status=2).stderr
            bri("invert", "in.npy", "other.h5", "--scratch=shared")
        finally:
            Path("paused").unlink(missing_ok=True)
        assert not json.loads(child.communicate()[0].splitlines()[0])["resumed"]
    assert np.array_equal(load("out.h5"), load("other.h5"))
    assert (listing(), listing("shared")) == (["in.npy", "other.h5", "out.h5", "shared"], ["mine.txt"])


def test_a_newer_state_is_left_alone(a):
    from bri_cli.runtime.store.state import read_note, write_note

    interrupt()
    [manifest] = map(str, Path().glob("bri-*/job.json"))
    write_note(manifest, read_note(manifest) | {"version": 3})
    with pytest.raises(InputError, match="newer bri"):
        bri_cli.invert("in.npy", "out.h5")
    assert os.path.exists(manifest)


def test_a_closed_pipe_ends_quietly():
    save("in.npy", gaussian(400))
    command = [BRI, "block", "in.npy", "--k=1", "--row=0", "--col=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        assert child.stdout.readline().count(b",") == 399
        child.stdout.close()
        assert (child.stderr.read(), child.wait(), listing()) == (b"", 141, ["in.npy"])


@pytest.mark.sampled(2)
@pytest.mark.parametrize("share", [0.25, 0.5, 0.8])
@pytest.mark.parametrize("option", ["--pseudo", "--ridge=0.5"])
def test_the_options_of_the_matrix_continue(option, share, tile):
    tile(8)
    g, rest = gaussian(40, columns=35), np.arange(2, 40)
    np.savetxt("in.csv", np.tril(a := g @ g.T), delimiter=","), Path("ids").write_text("0\n1\n")
    command = "invert", "in.csv", "out.h5", "--drop", "ids", "--symmetric", "lower", option
    interrupt(share, command)
    assert report(*command)["resumed"]
    a = a[np.ix_(rest, rest)]
    assert_close(load("out.h5"), np.linalg.pinv(a + ("ridge" in option) * a.diagonal().mean() / 2 * np.eye(38), 1e-12))


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_a_job_moves_with_its_files(method, tile, monkeypatch):
    tile(60 if method == "cg" else 10)
    os.mkdir("here"), monkeypatch.chdir("here")
    save("in.npy", a := spd(300 if method == "cg" else 50))
    interrupt(0.6, command := (*INVERT, "--method", method))
    shutil.copytree(".", "../there ünd back"), monkeypatch.chdir("../there ünd back"), shutil.rmtree("../here", True)
    found = report(*command)
    assert found["resumed"] and not found["warnings"]
    assert_close(load("out.h5"), np.linalg.inv(a))
    assert listing() == ["expected.h5", "in.npy", "out.h5"]


@pytest.mark.parametrize("change", [0, 1e-9])
def test_a_large_input_that_moved_is_checked_against_the_saved_work(change, tile):
    tile(200)
    save("in.npy", a := gaussian(800))
    interrupt(0.6)
    a[400, 790] += change  # between the samples by which the file is known
    os.unlink("in.npy")
    found = bri_cli.invert(save("moved.npy", a), "out.h5")
    assert (found.resumed, bool(found.warnings)) == (not change, bool(change))
    assert ratio(a, load("out.h5")) < 30


def test_a_crash_does_not_advise_resuming(a, monkeypatch):
    monkeypatch.setattr("bri_cli.methods.direct.check_inverse", None)
    with pytest.raises(TypeError) as caught:
        bri_cli.invert("in.npy", "out.h5")
    assert "fault in bri" in caught.value.__notes__[0] and "resume" not in caught.value.__notes__[0]
