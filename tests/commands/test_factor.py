"""The factor folder."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import BRI, ROOT, assert_close, bri, gaussian, listing, load, save

import bri_cli
from bri_cli import InputError


@pytest.fixture
def a(tile):
    tile(8)
    bri_cli.factor(save("in.npy", a := gaussian(30)), "factors")
    os.unlink("in.npy")
    return a


def test_four_processes_share_a_moved_folder(a):
    shutil.move("factors", "moved")
    before = {path: path.stat().st_mtime_ns for path in Path("moved").rglob("*")}
    commands = [[BRI, "block", "moved", "--k", "4", f"--row={i}", f"--col={3 - i}", "-o", f"{i}.h5"] for i in range(4)]
    assert [child.wait() for child in [subprocess.Popen(command) for command in commands]] == [0] * 4
    for i in range(4):
        assert_close(load(f"{i}.h5", "block"), np.linalg.inv(a)[8 * i :, 24 - 8 * i :][:8, :8])
    assert before == {path: path.stat().st_mtime_ns for path in Path("moved").rglob("*")}
    assert "lu factors" in bri("info", "moved").stdout


@pytest.mark.parametrize("name", ["F.2.1", "factors", "factors.json"])
@pytest.mark.parametrize("harm", ["flip", "cut", "delete"])
def test_a_damaged_folder_is_refused_by_name(a, name, harm):
    path = next(Path("factors").rglob(name))
    data = bytearray(path.read_bytes())
    data[-9] ^= 1
    path.unlink()
    if harm != "delete":
        path.write_bytes(data if harm == "flip" else data[:40])
    with pytest.raises(InputError, match=f"factor folder factors is damaged.*{name}"):
        bri_cli.block("factors", 0, 0, "out.h5")
    assert listing() == ["factors"]


def test_a_newer_folder_is_refused(a):
    manifest = Path("factors/factors.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(InputError, match="version 99, newer"):
        bri_cli.diag("factors")


@pytest.mark.parametrize("option", [{"shift": 1}, {"dtype": "float32"}, {"method": "bri"}, {"symmetric": "lower"}])
def test_options_that_would_change_the_matrix_are_refused(a, option):
    with pytest.raises(InputError, match=f"--{min(option)} cannot change"):
        bri_cli.invert("factors", **option)


def test_force_replaces_only_a_factor_folder(a):
    with pytest.raises(InputError, match="--force"):
        bri_cli.factor(a.T, "factors")
    bri_cli.factor(a.T, "factors", force=True)
    assert_close(bri_cli.invert("factors").result, np.linalg.inv(a.T))
    Path("factors/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not just a factor folder"):
        bri_cli.factor(a, "factors", force=True)
    assert listing() == ["factors"]


def test_a_folder_of_format_1_still_opens():
    """The stored folder holds the factors of this matrix, in tiles of order 2."""
    a = np.array([[0, 2, 1], [300, 100, 0], [1, 0, 4.0]])
    assert_close(bri_cli.invert(ROOT / "tests/stored/factors-1").result, np.linalg.inv(a))


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_folder_serves_the_transpose(dtype, tile):
    tile(7)
    bri_cli.factor(a := gaussian(20, dtype=dtype), "f")
    n, y = np.linalg.inv(a.T), gaussian(20, 1, complex, 9)
    assert_close(bri_cli.invert("f", transposed=True).result, n)
    assert_close(bri_cli.solve("f", y, transposed=True).result, n @ y)
    assert_close(bri_cli.block("f", 2, 0, k=3, transposed=True).result, n[14:, :7])
    assert_close(bri_cli.diag("f", blocks=True, k=2, transposed=True).result[1], n[10:, 10:])
    assert bri_cli.verify("f", n, transposed=True).residual < 1e-13


def test_a_folder_remembers_the_labels():
    bri_cli.factor(a := gaussian(4), "f", labels=list("abcd"), drop=["b"])
    found = bri_cli.solve("f", pandas.Series([4.0, 3, 1], list("dca")), "x.csv", strict=True)
    expected = np.linalg.solve(a[np.ix_([0, 2, 3], [0, 2, 3])], [1, 3, 4])
    assert_close(pandas.read_csv("x.csv", index_col=0).solution[list("acd")], expected)
    bri_cli.block("f", out="part.h5", select=["d", "a"])
    assert_close(load("part.h5", "block"), bri_cli.invert("f").result[::2, ::2])
    assert (load("part.h5", "row_labels"), found.warnings) == (["a", "d"], [])
