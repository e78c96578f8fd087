"""Files whose labels or arrays are easy to lose, and ordinary ones that are hard to read within the bound."""

import gzip
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from astropy.io import fits
from support import ALLOWANCE, MIB, WINDOWS, assert_close, gaussian, load, measured, spd

import bri_cli
from bri_cli import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

A, N = gaussian(3), np.linalg.inv(gaussian(3))


def test_ids_of_sixteen_digits():
    ids = 9_007_199_254_740_993 + np.arange(3)
    (
        pandas.DataFrame(A, ids, ids).to_csv("m.csv"),
        np.savez("m.npz", a=A, ids=ids),
        np.savez("floats.npz", a=A, ids=ids * 1.0),
    )
    y = pandas.DataFrame({"id": ids, "y": A[:, 0]})[::-1]
    y.to_csv("y.csv", index=False), y.to_parquet("y.parquet", index=False)
    for matrix, rhs in (("m.csv", "y.parquet"), ("m.npz", "y.csv"), ("m.npz", y)):
        assert_close(bri_cli.solve(matrix, rhs, strict=True).result.ravel(), np.eye(3)[0])
    assert "--labels" in bri_cli.invert("floats.npz").warnings[0]


def test_fits_unsigned_and_compressed():
    times = 2**63 + 10**18 + np.array([[1], [701], [1501]], np.uint64)
    fits.writeto("t.fits", times), fits.writeto("a.fits.gz", A)
    want = np.linalg.inv(np.exp(-(np.subtract.outer(*[[0.001, 0.701, 1.501]] * 2) ** 2) / 2))
    assert_close(bri_cli.invert("t.fits", kernel="rbf", sigma=1000).result, want)
    assert_close(bri_cli.invert("a.fits.gz").result, N)


def test_labels_that_a_giv_file_cannot_hold_are_refused_before_the_work():
    with pytest.raises(InputError, match="cannot hold"):
        bri_cli.invert(np.zeros((2, 2)), "out.giv", labels=["a\tb", "c"])


@pytest.mark.parametrize(
    "real",
    [np.arange(1.0, 7), gaussian(3, columns=4), {"inner": A}, scipy.sparse.csc_array(A[:2]), np.array([A, 1], object)],
)
def test_a_scalar_is_never_taken_for_the_matrix(real):
    scipy.io.savemat("m.mat", {"tolerance": 0.5, "real": real})
    try:
        assert_close(bri_cli.invert("m.mat").result, N)
    except InputError as error:
        assert "real" in str(error)


def test_a_hidden_sheet_and_a_formula():
    book = openpyxl.Workbook()
    (old := book.create_sheet("old")).sheet_state = "hidden"
    for row in A.tolist():
        book.active.append([*row, 1.5]), old.append(row)
    book.save("m.xlsx")
    with pytest.raises(InputError, match="hidden"):
        bri_cli.invert("m.xlsx")
    old["B2"] = "=A1*2"
    book.save("m.xlsx")
    with pytest.raises(InputError, match="formula with no stored value"):
        bri_cli.invert("m.xlsx", dataset="old")


def test_an_octave_range_beside_the_matrix():
    rows = "\n".join(" ".join(map(repr, row)) for row in A.tolist())
    Path("m.txt").write_text(
        f"# Created by Octave 8\n# name: a\n# type: matrix\n# rows: 3\n# columns: 3\n{rows}\n\n\n"
        "# name: y\n# type: double_range\n# base, limit, increment\n2 8 3\n"
    )
    assert_close(bri_cli.solve("m.txt", "m.txt", rhs_dataset="y").result.ravel(), N @ [2, 5, 8])


def test_pzstd_and_a_dia_file_in_fortran_order():
    text = "".join(",".join(map(repr, row)) + "\n" for row in A.tolist()).encode()
    frames = [zstd.compress(part) for part in (text[:50], text[50:])]
    Path("m.zst").write_bytes(b"".join(b"P*M\x18\4\0\0\0" + len(x).to_bytes(4, "little") + x for x in frames))
    dia = scipy.sparse.dia_array(A)
    dia.data = np.asfortranarray(dia.data)
    scipy.sparse.save_npz("m.npz", dia)
    for path in ("m.zst", "m.npz"):
        assert_close(bri_cli.invert(path).result, N)


def test_parquet_columns():
    pandas.DataFrame(A, columns=list("abc")).assign(ID=[7, 8, 9]).to_parquet("id.parquet")
    bri_cli.invert("id.parquet", "out.h5", strict=True)
    assert_close(load("out.h5"), N)
    assert load("out.h5", "column_labels") == ["7", "8", "9"]
    odd = (
        pa.array([[("k", 1.0)]] * 3, pa.map_(pa.string(), pa.float64())),
        pa.FixedShapeTensorArray.from_numpy_ndarray(A),
    )
    for column in odd:
        pq.write_table(pa.table({"odd": column}), "odd.parquet")
        with pytest.raises(InputError, match="odd"):
            bri_cli.invert("odd.parquet")


def test_a_small_parquet_file_keeps_the_bound():
    pandas.DataFrame(spd(48)).rename(columns=str).to_parquet("in.parquet")
    peak, found = measured("invert", "in.parquet", "out.h5", "--k", 8)
    assert peak <= found["memory_bound_bytes"]
    assert WINDOWS or found["memory_bound_bytes"] <= 111 * MIB  # Wine loads pyarrow whole


def test_a_long_zstd_window_is_refused_with_a_way_that_works():
    row = ",".join(f"{x:.30f}" for x in np.random.default_rng(0).random(1500))
    with zstd.open("in.zst", "wt", options={zstd.CompressionParameter.window_log: 27}) as stream:
        stream.writelines([row + "\n"] * 1500)
    command = "diag", "in.zst", "-o", "out.npy", "--shift", 1
    peak, message = measured(*command, "--k", 16, status=4)
    amount = message.split("--memory ")[1].split()[0]
    again, found = measured(*command, "--memory", amount)
    assert peak <= ALLOWANCE and again <= found["memory_bound_bytes"]


def test_a_deeply_nested_r_list_keeps_the_bound():
    words = np.array([3, 0x40200, 0x30500, 5], ">i4").tobytes() + b"UTF-8"
    nested = np.array([19, 1] * 200_000 + [254], ">i4").tobytes()
    Path("in.rds").write_bytes(gzip.compress(b"X\n" + words + nested))
    peak, message = measured("invert", "in.rds", "out.h5", status=2)
    assert peak <= ALLOWANCE and "nest" in message
