"""Each output format, read back by another library."""

import csv
from pathlib import Path

import h5py
import mat73
import numpy as np
import pandas
import pytest
from support import assert_close, gaussian, load

import bri_cli


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_every_format_holds_the_same_numbers(dtype):
    a = gaussian(9, dtype=dtype)
    expected = bri_cli.invert(a, dtype=dtype).result
    readers = {
        "out.H5": load,
        "out.npy": np.load,
        "out.csv": lambda path: np.loadtxt(path, dtype, delimiter=","),
        "out.tsv": lambda path: np.loadtxt(path, dtype, delimiter="\t"),
        "out.mat": lambda path: mat73.loadmat(path)["inverse"],
    }
    for path, reader in readers.items():
        bri_cli.invert(a, path, dtype=dtype)
        assert np.array_equal(reader(path), expected)
        assert_close(bri_cli.invert(path).result, a, 1e-4)


def test_a_matlab_file_of_several_chunks():
    a = gaussian(600)
    bri_cli.solve(a, a[:, :520], "out.mat")
    assert_close(mat73.loadmat("out.mat")["solution"], np.eye(600, 520))


def test_hdf5_carries_the_report():
    report = bri_cli.invert(gaussian(6, dtype=complex), "out.h5", k=2)
    with h5py.File("out.h5") as file:
        attrs = dict(file["inverse"].attrs)
    known = {key: value for key, value in report.as_dict().items() if value not in (None, [])}
    assert attrs == {**known, "sign": report.sign, "bri_format_version": 1}


def test_labels_follow_each_result():
    frame = pandas.DataFrame(gaussian(4), list("rstu"), list("abcd"))
    frame.to_csv("in.csv")
    frame[["a"]].rename(columns={"a": "y"}).to_csv("rhs.csv")
    bri_cli.factor("in.csv", "factors")
    for source in ("in.csv", "factors"):
        bri_cli.invert(source, "out.csv", force=True)
        inverse = pandas.read_csv("out.csv", index_col=0)
        assert_close((inverse @ frame).loc[list("abcd"), list("abcd")].to_numpy(), np.eye(4))
    bri_cli.block("in.csv", 0, 1, "block.h5", k=2)
    assert (load("block.h5", "row_labels"), load("block.h5", "column_labels")) == (["a", "b"], ["t", "u"])
    bri_cli.solve("in.csv", "rhs.csv", "x.csv")
    assert pandas.read_csv("x.csv", index_col=0)["y"]["a"] == pytest.approx(1)
    bri_cli.diag("in.csv", "diagonal.csv")
    assert list(pandas.read_csv("diagonal.csv", index_col=0)["diagonal"].index) == list("abcd")
    frame[["a"]][::-1].to_csv("reversed.csv")
    assert_close(bri_cli.solve("in.csv", "reversed.csv").result, np.eye(4)[0])


def test_a_label_like_a_formula_stays_text():
    names = ["=1+1", "@SUM(A1)", "-2+3", "+x", "-5"]
    pandas.DataFrame(gaussian(5), names, names).to_csv("in.csv")
    bri_cli.invert("in.csv", "out.csv")
    rows = list(csv.reader(Path("out.csv").read_text().splitlines()))
    assert rows[0][1:] == [row[0] for row in rows[1:]] == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+x", "-5"]
    bri_cli.invert("out.csv", "back.h5")
    assert load("back.h5", "row_labels") == names


def test_diagonal_blocks_in_each_format():
    a = gaussian(7)
    inverse = np.linalg.inv(a)
    for path in ("out.h5", "out.mat", "out.csv"):
        bri_cli.diag(a, path, blocks=True, k=2)
    assert_close(load("out.h5", "blocks/1"), inverse[4:, 4:])
    assert_close(mat73.loadmat("out.mat")["blocks_1"], inverse[4:, 4:])
    assert_close(np.loadtxt(Path("out.csv").read_text().split("\n\n")[1].splitlines(), delimiter=","), inverse[4:, 4:])
    with pytest.raises(bri_cli.InputError, match="unequal size"):
        bri_cli.diag(a, "out.npy", blocks=True, k=2)
    bri_cli.diag(a, "out.npy", blocks=True, k=7)
    assert_close(np.load("out.npy"), inverse.diagonal().reshape(7, 1, 1))


@pytest.mark.parametrize("kind", [float, complex])
def test_matrix_market_reads_back_exactly(kind):
    import scipy.io

    bri_cli.invert(a := gaussian(70, dtype=kind), "out.mtx")
    assert np.array_equal(scipy.io.mmread("out.mtx"), bri_cli.invert(a).result)


def test_giv_and_its_ids():
    a, names = gaussian(30) @ gaussian(30).T + np.eye(30), [f"cow {i}" for i in range(30)]
    bri_cli.invert(pandas.DataFrame(a, names, names)[::-1], "out.giv")
    i, j = np.tril_indices(30)
    assert_close(np.loadtxt("out.giv"), np.c_[i + 1, j + 1, np.linalg.inv(a)[i, j]], 1e-13)
    assert Path("out.giv.id").read_text().splitlines() == [name + "\t" for name in names]
    bri_cli.invert("out.giv", "back.h5")
    assert load("back.h5", "row_labels") == names
    bri_cli.invert(a, "out.giv", force=True, method="lu")
    assert not Path("out.giv.id").exists()


def test_giv_is_for_symmetric_inverses_only():
    far = np.eye(200)
    far[190, 2] = 0.5
    for compute in (
        lambda out: bri_cli.invert(gaussian(5), out),
        lambda out: bri_cli.invert(far, out),
        lambda out: bri_cli.diag(np.eye(3), out),
    ):
        with pytest.raises(bri_cli.InputError, match="symmetric"):
            compute("out.giv")
        assert not list(Path().iterdir())
