"""bri_cli.Inverse, against the inverse as a NumPy array."""

import gc
import subprocess
import sys

import dask.array
import numpy as np
import pandas
import pytest
import scipy.sparse.linalg
import xarray
from support import MIB, WINE, assert_close, gaussian, listing, posix_only, save, spd

import bri_cli
from bri_cli import InputError, Inverse

S = np.s_
KEYS = [
    S[3, -1], S[4], S[:, 5], S[..., 2], S[::-3, 2:30:4], S[[9, 2, 2], :], S[[1, 8], [7, 3]], S[5:5], S[None, 3, :4],
    S[[[1], [30]], [0, 20, 4]], S[np.arange(37) % 3 == 0, -2:], np.eye(37, k=2, dtype=bool), S[:, :], S[[], :3],
]  # fmt: skip
IDS = [f"s{i}" for i in range(6)]


@pytest.mark.parametrize(
    ("method", "make", "dtype"),
    [
        ("auto", gaussian, float),
        ("auto", spd, complex),
        ("lu", gaussian, complex),
        ("mixed", gaussian, complex),
        ("cg", spd, complex),
    ],
)
def test_it_acts_as_the_array(method, make, dtype, tile):
    tile(10)
    a, y = make(37, dtype=dtype), gaussian(37, 1, complex, 12)
    with Inverse(a, method=method) as inverse:
        for n, want in ((inverse, np.linalg.inv(a)), (inverse.T, np.linalg.inv(a.T))):
            for key in KEYS:
                assert np.shape(n[key]) == np.shape(want[key]) and np.allclose(n[key], want[key], 0, 1e-8), key
            for b in (y, y[:, 0].real, y[:, :2].tolist()):
                assert_close(n @ b, want @ b, 1e-8), assert_close(np.transpose(b) @ n, np.transpose(b) @ want, 1e-8)
            assert_close(n.diagonal(), want.diagonal(), 1e-8)
            assert_close(scipy.sparse.linalg.aslinearoperator(n).H @ y, want.conj().T @ y, 1e-8)
        assert_close(dask.array.from_array(n, chunks=20).compute(), want, 1e-8)
        assert n.report.residual < 1e-9 and n.dtype == a.dtype
        with pytest.raises(IndexError):
            n[37]
    assert listing() == []
    with pytest.raises(InputError, match="closed"):
        n @ y


def test_a_folder_a_pseudo_inverse_and_collection():
    g = gaussian(20, columns=17)
    bri_cli.factor(g @ g.T, "f", pseudo=True)
    for source, options in (("f", {}), (g @ g.T, {"pseudo": True})):
        n, want = Inverse(source, **options), np.linalg.pinv(g @ g.T, 1e-12)
        assert_close(n @ g[::-1], want @ g[::-1]), assert_close(n[:3], want[:3]), assert_close(n[:, 4:], want[:, 4:])
        assert n.report.rank == 17 and len(listing()) == 2
        del n
        gc.collect()
        assert listing() == ["f"]


def test_labels_in_and_out():
    frame, y = pandas.DataFrame(gaussian(6), IDS, IDS), pandas.DataFrame(gaussian(6, 1, columns=2), IDS, ["u", "v"])
    want = pandas.DataFrame(np.linalg.inv(frame), IDS, IDS)
    with Inverse(frame.iloc[[2, 0, 1, 5, 4, 3]]) as n:
        pandas.testing.assert_frame_equal(n @ y[::-1], want @ y)
        pandas.testing.assert_series_equal((n.T @ y.u[::-1])[IDS], want.T @ y.u, check_names=False)
        pandas.testing.assert_frame_equal(n.loc[["s4", "s1"], ["s0", "s3"]], want.loc[["s4", "s1"], ["s0", "s3"]])
        assert n.loc["s2", "s5"] == pytest.approx(want.loc["s2", "s5"])
        assert_close(n.diagonal()[IDS], np.diag(want))
        (
            assert_close(n[:, :], want.to_numpy()[:, [2, 0, 1, 5, 4, 3]]),
            assert_close(n @ y.to_numpy(), n[:, :] @ y.to_numpy()),
        )
        with pytest.raises(KeyError, match="'x'"):
            n.loc[["x"], :]
        with pytest.raises(InputError, match="lacks"):
            n @ y[1:]


def test_whole_numbers_as_ids_and_xarray():
    ids, a, y = [30, 10, 20], spd(3), np.array([1.0, 2, 3])
    with Inverse(xarray.DataArray(a, {"i": ids, "j": ids}, ["i", "j"])) as n:
        x = n @ xarray.DataArray(y[::-1], {"cow": ids[::-1]}, "cow")
        assert_close(x.sel(cow=ids).values, np.linalg.solve(a, y))
        assert_close(n.loc[[10], [20, 30]].sel(j=10, i=30).values, np.linalg.inv(a)[1, 0])
        assert list((n @ pandas.Series(y, ids)).index) == ids


def test_it_stays_within_memory_that_is_below_the_matrix():
    save("in.npy", a := gaussian(4000)), save("y.npy", a[:, 7])
    code = f"""
import numpy as np, bri_cli
from bri_cli.system.machine import peak_rss
with bri_cli.Inverse("in.npy", memory="{115 + WINE}M") as n:
    print((n @ np.load("y.npy")).argmax(), n[:90, :80].size, peak_rss())
"""
    *found, peak = map(int, subprocess.check_output([sys.executable, "-P", "-c", code]).split())
    assert found == [7, 7200] and peak <= (115 + WINE) * MIB and a.nbytes > 115 * MIB


def test_methods_that_cannot_serve_it():
    with pytest.raises(InputError, match="use auto"):
        Inverse(spd(4), method="bri")


def random_key(rng, m):
    def one():
        count = int(rng.integers(1, 4))
        start, stop = (rng.choice([None, int(rng.integers(-m - 2, m + 2))]) for _ in range(2))
        choices = [
            int(rng.integers(-m, m + 1)),
            slice(start, stop, rng.choice([None, -2, -1, 3])),
            rng.integers(-m, m, count).tolist(),
            tuple(rng.integers(m, size=count).tolist()),
            rng.integers(m, size=(count, 1)),
            rng.random(m) < 0.5,
            *(None, ..., True, False),
        ]
        return choices[rng.integers(len(choices))]

    return tuple(one() for _ in range(rng.integers(4)))


def test_any_index_is_numpys():
    rng, a = np.random.default_rng(0), gaussian(7)
    with Inverse(a) as n:
        for key in (random_key(rng, 7) for _ in range(400)):
            try:
                expected = np.linalg.inv(a)[key]
            except IndexError:
                with pytest.raises(IndexError):
                    n[key]
            else:
                assert np.shape(found := n[key]) == np.shape(expected) and np.allclose(found, expected), key


def test_scattered_entries():
    rows, columns = np.random.default_rng(0).permuted(np.tile(np.arange(300), (2, 1)), axis=1)
    with Inverse(a := spd(300)) as n:
        assert_close(n[rows, columns], np.linalg.inv(a)[rows, columns])


@pytest.mark.parametrize("ids", [list("cafbed"), ["01", "001", "1", "2", "02", "x"], range(6), [3, 1, 0, 5, 4, 2]])
def test_loc_and_products_are_pandas(ids):
    rng, index = np.random.default_rng(0), pandas.Index(ids)
    frame = pandas.DataFrame(gaussian(6), index, index)
    formed = pandas.DataFrame(np.linalg.inv(frame), index, index)

    def key():
        some = index[rng.permutation(6)]
        mask = pandas.Series(rng.random(6) < 0.7, some)
        ends = (rng.choice([None, label]) for label in some[:2].tolist())
        return [list(some[:3]), mask, mask.to_numpy(), slice(*ends, rng.choice([None, -1, 2]))][rng.integers(4)]

    with Inverse(frame) as n:
        for rows, columns in ((key(), key()) for _ in range(60)):
            found, expected = n.loc[rows, columns], formed.loc[rows, columns]
            assert [list(axis) for axis in found.axes] == [list(axis) for axis in expected.axes]
            assert np.allclose(found, expected)
        y = pandas.Series(gaussian(6)[0], index[rng.permutation(6)])
        pandas.testing.assert_series_equal(n @ y, formed @ y)


@pytest.mark.parametrize("dims", [("i",), ("j",), ("i", "k"), ("k", "i"), ("k", "j")])
@pytest.mark.parametrize("ids", [list("cab"), [2, 0, 1]])
def test_products_are_xarrays(ids, dims):
    a = xarray.DataArray(gaussian(3), {"i": ids, "j": ids}, ["i", "j"])
    formed = xarray.DataArray(np.linalg.inv(a), {"j": ids, "i": ids}, ["j", "i"])
    y = xarray.DataArray(
        gaussian(3, 1)[0] if len(dims) == 1 else gaussian(3, 1), {dim: sorted(ids) for dim in dims}, dims
    )
    with Inverse(a) as n:
        xarray.testing.assert_allclose(n @ y, formed @ y)
        assert bool(n.report.warnings) == ("j" in dims)


def test_the_whole_inverse_is_never_formed_in_silence():
    expected = np.linalg.inv(a := spd(9))
    with Inverse(a) as n:
        assert_close(np.diag(n), expected.diagonal()), assert_close(np.trace(n), expected.trace())
        assert_close(np.dot(a, n), np.eye(9))
        assert np.shape(n) == (9, 9) and not n.report.warnings
        assert_close(scipy.sparse.eye_array(9) @ n, expected)
        assert "whole inverse is formed" in n.report.warnings[0]


@posix_only("fork")
def test_a_forked_child_is_refused_and_does_no_harm():
    code = """
import os, sys, numpy, bri_cli
with bri_cli.Inverse(2 * numpy.eye(3)) as n:
    if not os.fork():
        try:
            n[0]
        except bri_cli.InputError as error:
            sys.exit(print("fork" in str(error)))
    os.wait()
    print(n[0, 0].round(9), len(os.listdir()))
"""
    assert subprocess.check_output([sys.executable, "-P", "-c", code], timeout=60).split() == [b"True", b"0.5", b"1"]


@pytest.mark.parametrize("method", ["auto", "mixed", "cg"])
@pytest.mark.parametrize("in_a_file", [False, True])
def test_a_matrix_that_is_edited(method, in_a_file):
    a = spd(50)
    expected = np.linalg.inv(a)[:, 3]
    with Inverse(save("in.npy", a) if in_a_file else a, method=method) as n:
        (np.load("in.npy", "r+") if in_a_file else a)[3, 3] += 1e-6
        if method == "auto":
            return assert_close(n[:, 3], expected)
        with pytest.raises(InputError, match="has changed"):
            n[:, 3]
