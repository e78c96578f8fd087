"""Ids that a file keeps in an array beside the numbers."""

from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import xarray
import zarr
from support import assert_close, gaussian, spd

import bri_cli

M = 9
A, ORDER = spd(M), np.random.default_rng(0).permutation(M)
IDS, NUMBERS = np.array([f"n{'é' * (i % 3)}{i}" for i in range(M)]), 1000.0 + 7 * np.arange(M)
Y = gaussian(M)[0]


def npz(path, arrays):
    np.savez_compressed(path := path + ".npz", **arrays)
    return path


def matlab(path, arrays):
    scipy.io.savemat(path := path + ".mat", arrays, do_compression=True)
    return path


def matlab_cells(path, arrays):
    return matlab(path, {name: x.astype(object) if x.dtype.kind == "U" else x for name, x in arrays.items()})


def matlab73_cells(path, arrays):
    with h5py.File(path := path + ".mat", "w") as file:

        def put(name, values, kind):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        for name, x in arrays.items():
            if x.dtype.kind == "U":
                cells = [put(f"#refs#/{s}", np.frombuffer(s.encode("utf-16-le"), "u2")[:, None], "char") for s in x]
                put(name, np.array([cells], h5py.ref_dtype), "cell")
            else:
                put(name, np.atleast_2d(x.T), "double")
    return path


def zarr_group(path, arrays):
    group = zarr.create_group(path)
    for name, x in arrays.items():
        group.create_array(name, shape=x.shape, dtype=str if x.dtype.kind == "U" else x.dtype)[...] = x
    return path


@pytest.mark.parametrize(("name", "ids"), [("animals", IDS), ("sample_id", NUMBERS)])
@pytest.mark.parametrize("write", [npz, matlab, matlab_cells, matlab73_cells, zarr_group])
def test_they_match_rows(write, name, ids, caplog):
    matrix, expected = write("k", {"K": A, name: ids}), np.linalg.solve(A, Y)
    for rhs in (pandas.Series(Y, ids).iloc[ORDER], write("y", {"y": Y[ORDER], name: ids[ORDER]})):
        options = {"rhs_dataset": "y"} if isinstance(rhs, str) else {}
        assert_close(bri_cli.solve(matrix, rhs, **options).result.ravel(), expected)
    assert not caplog.text


def test_a_result_carries_them():
    bri_cli.diag(path := npz("k", {"K": A, "ids": IDS}), "all.csv")
    assert_close(pandas.read_csv("all.csv", index_col=0).diagonal[IDS].to_numpy(), np.linalg.inv(A).diagonal())
    bri_cli.diag(path, "some.csv", keep=IDS[:2:-1])
    assert [line.split(",")[0] for line in Path("some.csv").read_text("utf-8").splitlines()][-6:] == list(IDS[3:])


@pytest.mark.parametrize("beside", [{"labels": IDS[np.arange(M) % 2]}, {"ids": Y}, {"a": IDS, "b": IDS[::-1]}])
def test_other_arrays_are_no_ids(beside, caplog):
    found = bri_cli.solve(npz("k", {"K": A, **beside}), pandas.Series(Y, IDS[ORDER]))
    assert_close(found.result, np.linalg.solve(A, Y))
    assert "--labels" in caplog.text


@pytest.mark.parametrize("form", ["array", "attribute", "NETCDF3_CLASSIC", "NETCDF4"])
def test_coordinates_that_are_no_index_and_attributes(form, caplog):
    ids = np.char.encode(IDS[ORDER])
    rhs = xarray.DataArray(Y[ORDER], {"station": ("s", ids)}, "s", name="y")
    if form == "attribute":
        with h5py.File(rhs := "y.h5", "w") as file:
            file.create_dataset("y", data=Y[ORDER]).attrs["stations"] = ids
    elif form != "array":
        rhs.to_netcdf(rhs := "y.nc", format=form)
    assert_close(bri_cli.solve(pandas.DataFrame(A, IDS, IDS), rhs).result, np.linalg.solve(A, Y))
    assert not caplog.text
