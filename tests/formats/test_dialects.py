"""What particular formats say, and what they must not be allowed to hide."""

import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas
import pytest
import scipy.io
import zarr
from support import ALLOWANCE, DATA, assert_close, bordered, gaussian, load, measured, needs_data, rbf, save, spd
from writers import example, write

import bri_cli
from bri_cli import InputError, ResourceError
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints
from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import held


def read(path):
    matrix = open_matrix(path, Hints())
    matrix.read(0, 0, values := np.empty(matrix.shape))
    return values.tolist()


@pytest.mark.parametrize("options", [{"fill_value": -999.0}, {}])
def test_a_netcdf_fill_value_is_an_error(options):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("a", "f8", ("x", "x"), **options)[:2] = gaussian(3)[:2]
    with pytest.raises(InputError, match=r"fill value.* row 2, column 0"):
        bri_cli.invert("in.nc")


def test_netcdf_coordinates_become_labels():
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, values in (("y", [1, 2, 3]), ("x", [7, 8, 9])):
            file.createDimension(name, 3)
            file.createVariable(name, "i4", (name,))[:] = values
        file.createVariable("a", "f8", ("y", "x"))[:] = gaussian(3)
    bri_cli.invert("in.nc", "out.h5")
    assert (load("out.h5", "row_labels"), load("out.h5", "column_labels")) == (list("789"), list("123"))


def test_pandas_labels_and_split_frames():
    frame = pandas.DataFrame(gaussian(2), index=["r", "s"], columns=["c", "d"])
    frame.to_hdf("in.h5", key="k")
    bri_cli.invert("in.h5", "out.h5", dataset="k")
    assert (load("out.h5", "row_labels"), load("out.h5", "column_labels")) == (["c", "d"], ["r", "s"])
    frame.assign(e=[1, 2]).to_hdf("mixed.h5", key="k")
    with pytest.raises(InputError, match="several blocks"):
        bri_cli.invert("mixed.h5")


def test_a_missing_plugin_names_the_extra(monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # netCDF4 points it at its own plugins
    path, _ = write("hdf5_plugin", gaussian(30))
    code = "import sys; sys.modules['hdf5plugin'] = None; from bri_cli.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "invert", path, "out.h5"], capture_output=True, text=True)
    assert (done.returncode, "extra 'hdf5plugin'" in done.stderr) == (2, True)


def test_a_chunk_too_large_for_the_memory_is_said_up_front():
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("a", (6000, 6000), float, chunks=(6000, 6000), compression="gzip")
    peak, message = measured("invert", "in.h5", "out.h5", "--memory", "200M", status=4)
    assert "chunk" in message
    assert peak < ALLOWANCE


def test_a_virtual_dataset_needs_its_sources():
    layout = h5py.VirtualLayout((4, 4), float)
    layout[:] = h5py.VirtualSource(save("part.h5", spd(4)), "matrix", (4, 4))
    with h5py.File("in.h5", "w") as file:
        file.create_virtual_dataset("a", layout)
    assert read("in.h5") == spd(4).tolist()
    Path("part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5, which is missing"):
        bri_cli.invert("in.h5", shift=1)


def test_nothing_is_unpickled():
    np.save("in.npy", np.array([[{}, {}], [{}, {}]], object))
    with pytest.raises(InputError, match="not numeric"):
        bri_cli.invert("in.npy")


def test_market_patterns_and_duplicates():
    Path("p").write_text("%%MatrixMarket matrix coordinate pattern symmetric\n% note\n\n2 2 2\n2 1\n\n2 2")
    Path("d").write_text("%%matrixmarket MATRIX coordinate real general\r\n2 2 3\r\n1 2 1.5D0\r\n2 1 4\r\n1 2 2\r\n")
    assert (read("p"), read("d")) == ([[0, 1], [1, 1]], [[0, 3.5], [4, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real general\n2 2 1\n0 1 1\n", "line 3 .* outside"),
        ("real general\n2 2 1\n1 1 x\n", "line 3, column 3"),
        ("real general\n2 2 1\n1 1 1\n2 2 1\n", "another at line 4"),
        ("real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        ("real skew-symmetric\n2 2 1\n1 1 1\n", "diagonal entry"),
        ("real general\n9999 9999 99999999\n1 1 1\n", "too short"),
        ("quaternion general\n1 1 1\n1 1 1\n", "banner"),
    ],
)
def test_bad_market_files(text, message):
    Path("in.mtx").write_text("%%MatrixMarket matrix coordinate " + text)
    with pytest.raises(InputError, match=message):
        bri_cli.invert("in.mtx")


def test_an_order_beyond_the_limit():
    Path("in.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{10**12} {10**12} 1\n1 1 1\n")
    with pytest.raises(ResourceError, match="limit"):
        bri_cli.invert("in.mtx")


def test_plink_ids_follow_the_result_and_must_match():
    path, _ = write("gcta", example("symmetric", 4))
    bri_cli.invert(path, "out.h5")
    assert load("out.h5", "row_labels")[3] == ["fam1", "id3"]
    Path("in.grm.id").write_text("#IID\na\nb\nc\n")
    with pytest.raises(InputError, match="3 samples"):
        bri_cli.invert(path)


def test_python_takes_any_sliceable_array():
    a = gaussian(40)
    with h5py.File(save("in.h5", a, chunks=(3, 40))) as file:
        for array in (file["matrix"], zarr.array(a, chunks=(9, 9)), np.asfortranarray(a), a.tolist()):
            assert_close(bri_cli.invert(array).result, np.linalg.inv(a))
        assert_close(bri_cli.diag("in.h5").result, np.linalg.inv(a).diagonal())
        with pytest.raises(InputError, match="replace or alter the input"):
            bri_cli.invert(file["matrix"], "in.h5", force=True)
    with pytest.raises(InputError, match="NaN"):
        bri_cli.invert(np.ma.masked_greater(a, 2))


@pytest.mark.parametrize(
    ("features", "spread", "offset", "sigma"), [(1, 1, 0, 3), (8, 1, 1e8, 3), (2, 100, 0, 0.5), (200, 1, 0, 12)]
)
def test_the_kernel_is_exact_to_rounding(features, spread, offset, sigma):
    points = gaussian(230, columns=features) * spread + offset
    points[200] = points[3]
    for gamma, expected in ((None, rbf(points, sigma)), (10.0, bordered(points, sigma))):
        matrix = kernel_matrix(held(points, "x"), "rbf", sigma, gamma)
        for row, column in ((0, 0), (1, 0), (0, 229), (100, 7)):
            matrix.read(row, column, found := np.empty_like(expected[row:, column:]))
            assert np.abs(found - expected[row:, column:]).max() < 5e-15


@pytest.mark.parametrize("method", ["auto", "lu", "bri", "bri-paper"])
def test_kernels_with_every_method(method):
    np.savetxt("points.csv", points := gaussian(29, columns=8), delimiter=",")
    found = bri_cli.invert("points.csv", kernel="rbf", sigma=3, gamma=10, method=method, k=3)
    assert_close(found.result, np.linalg.inv(bordered(points)))


@needs_data
def test_matlab_files_agree():
    expected = np.linalg.inv(scipy.io.loadmat(DATA / "matlab5_partial.mat")["var1"])
    for name in ("matlab5_partial.mat", "matlab73_partial.mat"):
        assert_close(bri_cli.invert(DATA / name, dataset="var1").result, expected)


@needs_data
def test_kinship_files_agree():
    bri_cli.invert(DATA / "kinship.csv", "csv.h5")
    bri_cli.invert(DATA / "kinship.h5", "h5.h5")
    assert_close(load("csv.h5"), load("h5.h5"), 1e-12)
    assert load("csv.h5", "column_labels") == load("h5.h5", "column_labels") == load("h5.h5", "row_labels")
    assert load("csv.h5", "column_labels")[:2] == ["5837", "6008"]


@needs_data
def test_leontief_inverse():
    bri_cli.invert(DATA / "exiobase_A.txt", "out.h5", scale=-1, shift=1)
    expected = pandas.read_csv(DATA / "exiobase_L.txt", sep="\t", header=[0, 1], index_col=[0, 1])
    assert np.abs(load("out.h5") - expected.to_numpy()).max() < 1e-10
    assert load("out.h5", "row_labels") == [list(label) for label in expected.columns]


@needs_data
def test_plink_files_agree_and_warn_without_a_ridge(caplog):
    binary, text = (bri_cli.invert(DATA / name, shift=0.1).result for name in ("plink.grm.bin", "plink.rel"))
    assert np.abs(binary - text).max() < 1e-3
    assert not caplog.text
    bri_cli.invert(DATA / "plink.grm.bin")
    assert "precision of the input" in caplog.text


@needs_data
def test_netcdf_and_omx_files():
    assert_close(bri_cli.invert(DATA / "netcdf4_gaslaw.nc").result, np.linalg.inv((1 + np.eye(30)) / 2))
    with pytest.raises(InputError, match="data/DIST "):
        bri_cli.invert(DATA / "pytables_skims.omx")
    expected = np.linalg.inv(load(DATA / "pytables_skims.omx", "data/DIST"))
    assert_close(bri_cli.invert(DATA / "pytables_skims.omx", dataset="data/DIST").result, expected)
