"""The real command, end to end."""

import importlib.metadata
import io
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import (
    ALLOWANCE,
    BRI,
    MIB,
    WINDOWS,
    assert_close,
    bri,
    gaussian,
    listing,
    load,
    posix_only,
    ratio,
    report,
    save,
)

import bri_cli
from bri_cli.cli.commands import bri as group

KEYS = "m k b method dtype seconds peak_rss_bytes memory_bound_bytes residual rcond logdet sign resumed"
KEYS += " positive_definite threads traffic_bytes warnings"


def test_invert_and_its_report():
    found = report("invert", save("in.h5", a := gaussian(50)), "out.h5", "--k", 8)
    assert list(found) == KEYS.split()
    assert (found["m"], found["k"], found["b"], found["method"]) == (50, 8, 7, "lu")
    assert 110 * MIB <= found["memory_bound_bytes"] - 6 * 49 * 8 <= ALLOWANCE
    assert ratio(a, load("out.h5")) < 30
    done = bri("invert", "in.h5", "out.h5", "--force", "--quiet")
    assert (done.stdout, done.stderr, listing()) == ("", "", ["in.h5", "out.h5"])


def test_printed_numbers_round_trip():
    save("in.h5", a := gaussian(50))
    done = bri("block", "in.h5", "--row", 7, "--col", 3)
    assert "N[49:50, 21:28]" in done.stderr
    assert np.array_equal(np.loadtxt(io.StringIO(done.stdout), delimiter=",", ndmin=2), bri_cli.block(a, 7, 3).result)
    assert np.array_equal(np.loadtxt(io.StringIO(bri("diag", "in.h5").stdout)), bri_cli.diag(a).result)


@posix_only("pseudo-terminals")
def test_a_terminal_gets_a_bar_and_an_abridged_block():
    save("in.h5", gaussian(50))
    leader, follower = os.openpty()
    command = [BRI, "block", "in.h5", "--k=1", "--row=0", "--col=0"]
    subprocess.run(["stty", "cols", "80", "rows", "24"], stdin=follower, check=True)
    subprocess.run(command, stdout=follower, stderr=follower, check=True)
    shown = os.read(leader, 1 << 16).decode()
    assert ",...," in shown
    assert "%|" in shown


@pytest.fixture
def bad_files():
    a = gaussian(10)
    save("in.h5", a)
    (os.link if WINDOWS else os.symlink)("in.h5", "link.h5")  # there a symbolic one takes a privilege
    os.link("in.h5", "hard.h5")
    save("two.h5", a, "first")
    save("two.h5", a, "second")
    save("wide.npy", a[:3])
    save("empty.npy", a[:0, :0])
    save("words.npy", np.full((2, 2), "a"))
    save("complex.npy", a * 1j)
    save("huge.npy", a * 1e300)
    Path("noise").write_bytes(bytes(range(256)))
    for name, value in (("nan.npy", np.nan), ("inf.npy", -np.inf)):
        a[7, 2] = value
        save(name, a)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("invert missing.h5 out.h5", "missing.h5 does not exist"),
        ("invert noise out.h5", "no format that bri knows"),
        ("invert . out.h5", "is a folder"),
        ("invert two.h5 out.h5", "--dataset: first (10×10 float64), second"),
        ("invert two.h5 out.h5 --dataset third", "has no 'third'"),
        ("invert wide.npy out.h5", "3×10, not a square"),
        ("invert empty.npy out.h5", "empty"),
        ("invert words.npy out.h5", "not numeric"),
        ("invert nan.npy out.h5", "NaN at row 7, column 2"),
        ("invert inf.npy out.h5 --method bri", "infinity at row 7, column 2"),
        ("invert huge.npy out.h5 --dtype float32", "overflows float32"),
        ("invert complex.npy out.h5 --dtype float64", "complex128"),
        ("invert in.h5 out.h5 --k 0", "--k"),
        ("invert in.h5 out.h5 --k 11", "1 to 10"),
        ("invert in.h5 out.h5 --memory lots", "not a size"),
        ("invert in.h5 out.h5 --shift nan", "finite"),
        ("invert in.h5 out.h5 --kernel rbf", "--sigma"),
        ("invert in.h5 out.h5 --scratch in.h5", "not a folder"),
        ("invert in.h5 two.h5", "--force"),
        ("invert in.h5 link.h5 --force", "the input"),
        ("invert in.h5 hard.h5 --force", "the input"),
        ("solve in.h5 huge.npy huge.npy --force", "the input"),
        ("invert in.h5 nowhere/out.h5", "does not exist"),
        ("invert in.h5 out.xlsx", "extension"),
        ("block in.h5 --row -1 --col 0", "out of range"),
        ("block in.h5 --row 0 --col 6", "empty"),
        ("block in.h5 --row 0 --col 0 --json", "-o"),
        ("factor in.h5 out --method bri", "keeps no factors"),
    ],
)
def test_bad_input_gets_one_sentence_and_leaves_nothing(bad_files, command, message):
    before = listing()
    done = bri(*command.split(), status=2)
    assert message in done.stderr.splitlines()[-1]
    assert (done.stdout, listing()) == ("", before)


def test_a_singular_matrix_leaves_the_old_output():
    Path("out.h5").write_text("old")
    assert "--shift" in bri("invert", save("in.npy", np.ones((4, 4))), "out.h5", "--force", status=3).stderr
    assert (Path("out.h5").read_text(), listing()) == ("old", ["in.npy", "out.h5"])


def test_verify():
    save("in.npy", a := gaussian(60))
    inverse = np.linalg.inv(a)
    np.savetxt("rounded.csv", inverse, "%.11e", ",")
    for path in (save("numpy.npy", inverse), save("single.npy", inverse.astype("f4")), "rounded.csv"):
        assert report("verify", "in.npy", path)["rcond"] == pytest.approx(1 / np.linalg.cond(a, 1), rel=1e-3)
    off = inverse.copy()
    off[40, 3] += 1e-7
    for wrong in (off, inverse.T, 0 * inverse, inverse * np.nan):
        bri("verify", "in.npy", save("wrong.npy", wrong), status=3)
    bri("verify", "in.npy", save("wrong.npy", inverse[1:, 1:]), status=2)
    a[0] = a[1] + a[2]
    bri("verify", save("singular.npy", a), save("garbage.npy", np.linalg.inv(a)), status=3)


def test_generate_and_info():
    for name, options in {
        "a.h5": "",
        "b.npy": "",
        "c.h5": "--seed 1",
        "s.h5": "--matrix spd",
        "l.h5": "--matrix lssvm",
    }.items():
        bri("generate", name, "--m", 300, *options.split())
    a, s, bordered = (load(name, "matrix") for name in ("a.h5", "s.h5", "l.h5"))
    assert np.array_equal(a, np.load("b.npy"))
    assert not np.array_equal(a, load("c.h5", "matrix"))
    assert_close(np.array([a.mean(), a.std()]), np.array([0, 1]), 0.02)
    assert np.array_equal(s, s.T)
    assert np.linalg.eigvalsh(s)[0] > 0
    assert (bordered[0, 0], bordered[0, 9], bordered[9, 9]) == (0, 1, 1.1)
    with h5py.File("a.h5", "a") as file:
        file.create_dataset("g/x", (4, 6), "i2", chunks=(2, 3), compression="gzip")
    assert "g/x 4x6 int16 HDF5, chunks 2×3, deflate" in " ".join(bri("info", "a.h5").stdout.split())


def test_memcheck():
    found = report("memcheck", "--m", 900, "--k", 4, "--compare", "--plot", "rss.png")
    assert 30 * MIB < found["peak_rss_bytes"] <= found["memory_bound_bytes"]
    assert 110 * MIB <= found["memory_bound_bytes"] - 6 * 225**2 * 8 <= ALLOWANCE
    assert found["numpy_peak_rss_bytes"] > found["in_memory_bytes"] > 0
    assert listing() == ["rss.png"]
    assert "within the bound" in bri("memcheck", "--m", 50, "--k", 2, "--matrix", "spd", "--method", "bri").stdout
    bri("memcheck", "--m", 20000, "--k", 16, "--method", "bri-paper", status=4)


def test_memcheck_fails_over_the_bound(monkeypatch):
    """The child swells after its plan is made."""
    Path("sitecustomize.py").write_text(
        "import os, sys\nsync = os.fsync\n"
        "if 'invert' in sys.orig_argv:\n    os.fsync = lambda fd: (b'x' * (200 << 20), sync(fd))\n"
    )
    monkeypatch.setenv("PYTHONPATH", os.getcwd())
    assert "OVER the bound" in bri("memcheck", "--m", 50, "--k", 2, status=4).stdout


@pytest.mark.parametrize("name", group.commands)
def test_help_has_an_example_and_loads_no_numerical_library(name):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bri_cli", name, "--help"], capture_output=True, text=True
    )
    assert f"Example:\n    bri {name} " in done.stdout
    assert not any(library in done.stderr for library in ("numpy", "scipy", "h5py"))


def test_the_public_interface():
    assert all(getattr(bri_cli, name).__doc__ for name in bri_cli.__all__)
    with pytest.raises(TypeError, match="unknown option 'shfit'"):
        bri_cli.invert(np.eye(2), shfit=1)


def test_completion_and_version():
    assert "compdef" in bri(env=os.environ | {"_BRI_COMPLETE": "zsh_source"}).stdout
    words = {"_BRI_COMPLETE": "bash_complete", "COMP_WORDS": "bri invert --me", "COMP_CWORD": "2"}
    assert "--memory" in bri(env=os.environ | words).stdout
    assert bri("--version").stdout.split()[-1] == importlib.metadata.version("bri-cli")


def test_a_solution_on_stdout_has_its_labels():
    Path("m.csv").write_text(",a,b\na,1,0\nb,0,4\n"), Path("y.csv").write_text("id,y\nb,2\na,3\n")
    assert bri("solve", "m.csv", "y.csv", "-").stdout.split() == [",y", "a,3.0", "b,0.5"]
    assert "both go to stdout" in bri("solve", "m.csv", "y.csv", "-", "--json", status=2).stderr
