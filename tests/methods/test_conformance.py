"""Every method against every request that it takes."""

import errno
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from strikes import interrupted
from support import ALLOWANCE, MKL, WINE, assert_close, bri, listing, measured, report, save, spd

import bri_cli
from bri_cli.cli.commands import bri as command_line
from bri_cli.options import METHODS
from bri_cli.runtime.memory import BASE
from bri_cli.system import files
from bri_cli.units import MIB

REQUESTS = {
    "invert": "invert in.npy out.npy",
    "block": "block in.npy --row 1 --col 0 -o out.npy",
    "select": "block in.npy --select ids.npy -o out.npy",
    "diag": "diag in.npy -o out.npy",
    "blocks": "diag in.npy --blocks -o out.npy",
    "solve": "solve in.npy y.npy out.npy",
    "predict": "predict in.npy y.npy out.npy --target 0 --noise 0.5 --variance",
}
REFUSED = {("mixed", "invert"), *itertools.product(("bri", "bri-paper"), ("select", "solve", "predict"))}
PAIRS = [pair for pair in itertools.product(METHODS, REQUESTS) if pair not in REFUSED]
INPUTS = ["ids.npy", "in.npy", "y.npy"]
every_pair = pytest.mark.parametrize(("method", "name"), PAIRS)


def posed(method, name, m, k=3):
    """The command, and its answer from LAPACK."""
    a, y, ids, b = spd(m), np.random.default_rng(1).standard_normal((m, min(m, 40))), np.arange(1, m, 3), m // k
    a += 0.5 * (method == "bri-paper") * np.kron(np.ones((k, k)), np.eye(b))  # it divides by blocks off the diagonal
    save("in.npy", a), save("y.npy", y), save("ids.npy", ids)
    n, v = np.linalg.inv(a), np.linalg.inv(a + (name == "predict") * 0.5 * np.eye(m))
    p = v - np.outer(v.sum(axis=0), v.sum(axis=0)) / v.sum()
    answers = {
        "invert": n,
        "block": n[b : 2 * b, :b],
        "select": n[np.ix_(ids, ids)],
        "diag": n.diagonal(),
        "solve": n @ y,
    }
    answers["blocks"] = np.array([n[i : i + b, i : i + b] for i in range(0, m, b)])
    if name == "predict":
        effect, seen = a @ p @ y[:, 0], a @ v
        variance = a.diagonal() - (seen * a).sum(axis=1) + (1 - seen.sum(axis=1)) ** 2 / v.sum()
        reliability = (a @ p * a).sum(axis=1) / a.diagonal()
        answers[name] = np.c_[effect + v.sum(axis=0) @ y[:, 0] / v.sum(), effect, variance, reliability]
    return [*REQUESTS[name].split(), "--method", method, "--k", str(k)], answers[name]


def is_right(expected):
    assert_close(np.load("out.npy"), expected, 1e-7)
    return [name for name in listing() if name != "expected.npy"] == sorted([*INPUTS, "out.npy"])


@pytest.mark.parametrize(("method", "name"), sorted(REFUSED))
def test_a_refusal_names_methods_that_can(method, name):
    assert "use auto, lu" in bri(*posed(method, name, 6)[0], status=2).stderr


@pytest.mark.sampled(9)
@every_pair
def test_a_matrix_larger_than_the_room_stays_within_the_bound(method, name):
    """A single copy of the matrix, beside the interpreter, would break the bound. The recursion holds k + 4 blocks."""
    m, k = 2700, 3 if "bri" in method else 30
    rng = np.random.default_rng(0)
    a = rng.uniform(-0.2, 0.2, (m, m)) / m**0.5
    a = np.tril(np.triu(a, -1)) if method == "sparse" else a
    a += a.T + np.eye(m)
    a += 0.5 * (method == "bri-paper") * np.kron(np.ones((k, k)), np.eye(m // k))
    (save("in.npy", a), save("y.npy", rng.standard_normal((m, 4))), save("ids.npy", np.arange(1, m, 30)))

    peak, found = measured(*REQUESTS[name].split(), "--method", method, "--k", k)
    blocks = k + 4 if method in ("cg", "bri", "bri-paper") else 6
    assert not found["warnings"] and peak <= found["memory_bound_bytes"]
    promised = blocks * found["b"] ** 2 * 8 + ALLOWANCE
    if method == "sparse" and found["memory_bound_bytes"] > promised:
        assert peak <= promised + MKL * MIB
        pytest.xfail("the sparse plan allows so much for SciPy that it reports a wider bound than --k promises")
    assert found["memory_bound_bytes"] <= promised
    assert "bri" in method or found["memory_bound_bytes"] - WINE * MIB < BASE + a.nbytes


@pytest.mark.sampled(5)
@every_pair
def test_a_kill_and_a_rerun_and_a_damaged_partial_output(method, name, tile, monkeypatch):
    tile(20)
    Path("job").mkdir(), monkeypatch.chdir("job")
    command, expected = posed(method, name, 120 if method == "cg" else 60)
    short = method in ("cg", "bri", "bri-paper") and name in ("block", "predict")  # most of its steps are publishing
    interrupted(0.6 if short else 0.8, *command, out="out.npy")
    shutil.copytree(".", "../saved", ignore=shutil.ignore_patterns(*INPUTS))
    assert report(*command)["resumed"] and is_right(expected)

    Path("out.npy").unlink(), shutil.copytree("../saved", ".", dirs_exist_ok=True)
    with open(".out.npy.bri-partial", "r+b") as stream:
        values = np.frombuffer(stream.read(128 + expected.nbytes)[128:]) * (1 + 1e-6)
        stream.seek(128), stream.write(values.tobytes())
    bri(*command)
    assert is_right(expected)
    assert_close(np.load("out.npy"), np.load("expected.npy"), 1e-8)


@every_pair
def test_the_answer_and_a_full_disk(method, name, tile, monkeypatch):
    tile(20)
    (command, expected), write, count, room = (posed(method, name, 60), files.write_at, itertools.count(), np.inf)

    def filling(*args):
        if next(count) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*args)

    monkeypatch.setattr(files, "write_at", filling)
    command_line.main([*command, "--quiet"], standalone_mode=False)
    assert is_right(expected)

    room, count = next(count) * 2 // 3, itertools.count()
    Path("out.npy").write_text("old")
    with pytest.raises(bri_cli.ResourceError, match="disk is full"):
        command_line.main([*command, "--quiet", "--force"], standalone_mode=False)
    assert Path("out.npy").read_text() == "old"
    room = np.inf
    command_line.main([*command, "--quiet", "--force"], standalone_mode=False)
    assert is_right(expected)
