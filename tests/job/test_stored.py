"""What earlier releases stored, from samples that they wrote."""

import itertools
import json
import os
import tarfile
from pathlib import Path

import numpy as np
import pandas
import pytest
import xxhash
from support import ROOT, assert_close, listing, load

import bri_cli
from bri_cli.cli.commands import bri
from bri_cli.job.life import Job
from bri_cli.runtime.store.state import digest, read_note, write_note
from bri_cli.system.files import changed_at

STORED = ROOT / "tests/stored"
S = np.array([[2, 0.5, 0.25], [0.5, 3, 0.75], [0.25, 0.75, 4]])


def names(path):
    with tarfile.open(path) as samples:
        return [(path.name, name) for name in samples.getnames() if "/" not in name]


JOBS = [job for version in (1, 2) for job in names(STORED / f"jobs-{version}.tar.xz")]
RECIPES = {
    "invert": ["invert", [], {}],
    "diag": ["diag", [], {}],
    "block": ["block", [2, 1, 0], {}],
    "solve": ["solve", [None, None, None], {}],
    "recursion": ["inverse", [4, None], {"method": "bri"}],
}


def mark_of(path):
    status = os.stat(path)
    return digest([digest([os.path.realpath(path), status.st_size, status.st_mtime_ns, changed_at(path)])])


def unpack(archive, name, monkeypatch):
    with tarfile.open(STORED / archive) as samples:
        samples.extractall(members=[x for x in samples if x.name.split("/")[0] == name], filter="tar")
    monkeypatch.chdir(name)


def adopt(command):
    """A job of these versions knows its input and output by their paths and times, so a sample is told its new ones."""
    mark = mark_of("in.npy")
    identity = digest([digest([*RECIPES[command], "float64"]), [mark] * (1 + (command == "solve"))])
    if command == "recursion":
        with open(".out.npy.bri-partial", "r+b") as stream:
            stream.seek(128 + 22 * 22 * 8)
            return stream.write(identity.encode())
    [folder] = Path().glob("bri-scratch-*")
    write_note(f"{folder}/job.json", read_note(f"{folder}/job.json") | {"identity": identity})
    key = xxhash.xxh3_128_hexdigest(json.dumps(os.path.realpath("out.npy")).encode())
    return folder.rename(f"bri-scratch-{key[:12]}")


@pytest.mark.parametrize(("archive", "name"), JOBS)
def test_an_interrupted_job_continues(archive, name, caplog, capsys, monkeypatch):
    unpack(archive, name, monkeypatch)
    adopt(command := name.partition("-")[0])
    starts, start = [], Job._start
    monkeypatch.setattr(Job, "_start", lambda *args: (starts.append(args), start(*args)))
    bri.main([*Path("command").read_text().split(), "--json", "--quiet"], standalone_mode=False)
    assert '"resumed": true' in capsys.readouterr().out
    assert (caplog.text, len(starts)) == ("", 1)  # nothing was found damaged and redone
    inverse = np.linalg.inv(np.load("in.npy"))
    expected = {"diag": inverse.diagonal(), "block": inverse[11:, :11], "solve": np.eye(22)}.get(command, inverse)
    assert_close(np.load("out.npy"), expected)
    assert listing() == ["command", "in.npy", "out.npy"]


def continued(name, capsys):
    bri.main([*Path("command").read_text().split(), "--json", "--quiet"], standalone_mode=False)
    inverse = np.linalg.inv(np.load("in.npy"))
    expected = {"solve": np.eye(len(inverse))[:, :40], "diag": inverse.diagonal()}.get(name.partition("-")[2], inverse)
    assert_close(np.load("out.npy"), expected, 1e-8)
    assert not [entry for entry in listing() if "bri" in entry]
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "damaged"), [*itertools.product(["cg-solve", "cg-invert"], [False, True]), ("cg-diag", True)]
)
def test_a_cg_job_without_checksums_is_checked_against_the_matrix(name, damaged, capsys, monkeypatch):
    unpack("jobs-2-cg.tar.xz", name, monkeypatch)
    command, count = name[3:], {"cg-solve": 4000, "cg-invert": 10000, "cg-diag": 100}[name]
    recipe = digest([command, RECIPES[command][1], {"method": "cg"}, "float64"])
    with open(".out.npy.bri-partial", "r+b") as stream:
        stream.seek(128), stream.write(np.float64(12345).tobytes() * damaged)
        stream.seek(128 + 8 * count)
        stream.write(digest([recipe, [mark_of(path) for path in ("in.npy", "y.npy") if os.path.exists(path)]]).encode())
    found = continued(name, capsys)
    assert name == "cg-diag" or (found["resumed"], bool(found["warnings"])) == (not damaged, damaged)


@pytest.mark.parametrize(("archive", "name"), names(STORED / "jobs-3.tar.xz") + names(STORED / "jobs-2-sparse.tar.xz"))
def test_a_job_that_was_interrupted_elsewhere_on_linux(archive, name, capsys, monkeypatch):
    unpack(archive, name, monkeypatch)
    found = continued(name, capsys)
    assert found["resumed"] and not found["warnings"]


@pytest.mark.parametrize(("archive", "name"), names(STORED / "jobs-0.3.0.tar.xz"))
def test_a_model_or_an_iteration_that_release_0_3_0_left(archive, name, capsys, monkeypatch, tile):
    """`expected.csv` is what that release gave when it was not interrupted."""
    unpack(archive, name, monkeypatch)
    tile(15)
    bri.main([*Path("command").read_text().split(), "--json", "--quiet"], standalone_mode=False)
    found = json.loads(capsys.readouterr().out)
    has_work = name != "lssvm-cg"  # that release saved none for it, and left only an empty partial output
    assert (found["resumed"], found["warnings"]) == (has_work, [])
    result, expected = (
        pandas.read_csv(path, header=None, skiprows=1).to_numpy() for path in ("out.csv", "expected.csv")
    )
    assert_close(result, expected, 1e-3 if "reml" in name else 1e-8)


def test_a_labelled_factor_folder_of_format_1(resident):
    resident(16)
    bri_cli.invert(STORED / "factors-1-cholesky", "out.h5")
    assert_close(load("out.h5"), np.linalg.inv(S))
    assert load("out.h5", "row_labels") == list("abc")


@pytest.mark.parametrize("name", ["output-1.h5", "output-1.mat"])
def test_an_output_of_format_1(name):
    assert_close(bri_cli.invert(STORED / name).result, S)


@pytest.mark.parametrize("name", ["pseudo", "ldl"])
def test_a_factor_folder_of_format_2(name):
    """Each was made with --drop of the label d, from a file whose rows were in another order than its columns."""
    a = {"pseudo": np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]]), "ldl": S - np.diag([2, 0, 9])}[name]
    bri_cli.invert(STORED / f"factors-2-{name}", "out.h5")
    assert_close(load("out.h5"), np.linalg.pinv(a)[:, ::-1])
    assert (load("out.h5", "row_labels"), load("out.h5", "column_labels")) == (list("abc"), list("cba"))


def test_a_factor_folder_of_format_3():
    a = np.array([[1.0, 0, -1], [0, 0, 0], [-1, 0, 1]])
    assert_close(bri_cli.invert(STORED / "factors-3-empty").result, np.linalg.pinv(a))


@pytest.mark.parametrize("name", ["definite", "unsymmetric"])
def test_a_sparse_factor_folder_of_format_4(name):
    a = S + np.eye(3, k=1) * (name == "unsymmetric")
    assert_close(bri_cli.invert(STORED / f"factors-4-{name}").result, np.linalg.inv(a))
    assert_close(bri_cli.diag(STORED / f"factors-4-{name}").result, np.linalg.inv(a).diagonal())


def test_a_factor_folder_of_format_1_whose_rows_were_in_another_order():
    a = S + np.eye(3, k=1)
    assert_close(bri_cli.invert(STORED / "factors-1-reordered").result, np.linalg.inv(a[[1, 2, 0]]))
    assert_close(bri_cli.diag(STORED / "factors-1-reordered").result, np.linalg.inv(a).diagonal())
    assert_close(bri_cli.solve(STORED / "factors-1-reordered", a[[1, 2, 0], 0]).result, np.eye(3)[0])


def test_a_cholesky_folder_of_format_1_whose_rows_were_in_another_order():
    """The file held S, with the rows b, c, a and the columns a, b, c."""
    folder, inverse = STORED / "factors-1-cholesky-reordered", np.linalg.inv(S[[2, 0, 1]])
    assert_close(bri_cli.diag(folder).result, inverse.diagonal())
    assert_close(bri_cli.diag(folder, blocks=True, k=2).result[0], inverse[:2, :2])
    assert_close(bri_cli.diag(folder, match="position").result, np.linalg.inv(S).diagonal())
    assert_close(bri_cli.invert(folder).result, np.linalg.inv(S))
    assert_close(bri_cli.block(folder, 0, 0, k=2).result, np.linalg.inv(S)[:2, :2])
    assert_close(bri_cli.solve(folder, S[:, 0]).result, np.eye(3)[0])
