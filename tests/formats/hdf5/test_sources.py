"""Numbers that an HDF5 or Zarr file promises and does not itself hold."""

import os

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import zarr
from support import MIB, MKL, WINE, assert_close, bri, gaussian, load, measured, save, spd

import bri_cli
from bri_cli import InputError

A = spd(12)


def virtual(path, parts, shape=A.shape):
    layout, height = h5py.VirtualLayout(shape, float), shape[0] // len(parts)
    for i, part in enumerate(parts):
        layout[i * height : (i + 1) * height] = h5py.VirtualSource(part, "matrix", (height, shape[1]))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("matrix", layout)
    return path


def halves(folder=".", **options):
    return [save(f"{folder}/p{i}.h5", half, **options) for i, half in enumerate(np.split(A, 2))]


def test_a_nested_virtual_dataset_with_a_plugin():
    virtual("inner.h5", halves(**hdf5plugin.Zstd()))
    bri("invert", virtual("outer.h5", ["inner.h5"]), "out.h5")
    assert_close(load("out.h5"), np.linalg.inv(A))
    os.unlink("p1.h5")
    assert "p1.h5" in bri("diag", "outer.h5", "--shift", 1, status=2).stderr


@pytest.mark.parametrize("absolute", [False, True])
def test_a_virtual_dataset_that_moved_with_its_sources(absolute):
    os.mkdir("here")
    virtual("here/v.h5", [(os.path.abspath if absolute else os.path.basename)(path) for path in halves("here")])
    os.rename("here", "there")
    assert_close(bri_cli.invert("there/v.h5").result, np.linalg.inv(A))


def test_a_source_that_is_short_or_not_there():
    parts = halves()
    with h5py.File(parts[1], "a") as file:
        file.move("matrix", "other")
    with pytest.raises(InputError, match=r"p1\.h5"):
        bri_cli.invert(virtual("v.h5", parts), shift=1)
    save(parts[1], A[6:9])
    with pytest.raises(InputError, match=r"p1\.h5"):
        bri_cli.invert("v.h5", shift=1)
    with pytest.raises(bri_cli.BriError):
        bri_cli.invert(virtual("loop.h5", ["loop.h5"]))


def test_a_source_is_not_replaced_by_the_output():
    with pytest.raises(InputError, match="replace or alter"):
        bri_cli.invert(virtual("v.h5", halves()), "p0.h5", force=True)


def test_a_virtual_dataset_stays_within_its_memory():
    a = gaussian(2400)
    parts = [save(f"p{i}.h5", x, chunks=(100, 600), compression="lzf") for i, x in enumerate(np.split(a, 24))]
    assert (
        measured("diag", virtual("v.h5", parts, a.shape), "-o", "out.npy", "--memory", f"{100 + WINE + MKL}M")[0]
        <= (100 + WINE + MKL) * MIB
    )
    assert_close(np.load("out.npy"), np.linalg.inv(a).diagonal(), 1e-8)


def test_external_storage_and_links():
    os.mkdir("d"), A.tofile("d/a.raw"), np.eye(12).tofile("a.raw")
    with h5py.File("d/m.h5", "w") as file, h5py.File("link.h5", "w") as link:
        file.create_dataset("A", A.shape, float, external=[("a.raw", 0, A.nbytes)])
        link["A"] = h5py.ExternalLink("d/m.h5", "A")
    for path in ("d/m.h5", "link.h5"):
        assert_close(bri_cli.invert(path).result, np.linalg.inv(A))
    os.truncate("d/a.raw", 800)
    with pytest.raises(InputError, match=r"a\.raw"):
        bri_cli.invert("d/m.h5", shift=1)
    os.unlink("d/m.h5")
    with pytest.raises(InputError, match=r"m\.h5"):
        bri_cli.invert("link.h5")


def test_chunks_that_were_never_written(caplog):
    with h5py.File("m.h5", "w") as file:
        file.create_dataset("K", A.shape, float, chunks=(3, 12))[:9] = A[:9]
    zarr.create_array("m.zarr", data=A, chunks=(6, 6))
    os.unlink("m.zarr/c/0/1")
    for path in ("m.h5", "m.zarr"):
        caplog.clear()
        bri_cli.invert(path, shift=1)
        assert "chunk" in caplog.text


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_packed_integers_with_a_valid_range(form):
    with netCDF4.Dataset("m.nc", "w", format=form) as file:
        file.createDimension("n", 12)
        variable = file.createVariable("M", "i2", ("n", "n"))
        variable.setncatts({"scale_factor": 1e-3, "add_offset": 1.0, "valid_range": np.array([-5000, 5000], "i2")})
        variable[:] = A
        stored = np.array(variable[:])
    assert_close(bri_cli.invert("m.nc").result, np.linalg.inv(stored))
    with netCDF4.Dataset("m.nc", "a") as file:
        file["M"].set_auto_maskandscale(False)
        file["M"][2, 3] = 6000
    with pytest.raises(InputError, match="row 2, column 3"):
        bri_cli.invert("m.nc")
    rest = np.delete(np.delete(stored, 3, 0), 3, 1)
    assert_close(bri_cli.invert("m.nc", drop=[3]).result, np.linalg.inv(rest))


def test_fill_values_are_missing():
    holed = np.where(np.eye(12, k=3), -9999, A)
    zarr.create_array("m.zarr", data=holed, fill_value=-9999, zarr_format=2).attrs["_ARRAY_DIMENSIONS"] = ["x", "y"]
    for path in (
        "m.zarr",
        save("m.h5", holed, fillvalue=-9999),
        save("r.h5", np.where(np.eye(3), 1, -(2**31)).astype("i4")),
    ):
        with pytest.raises(InputError, match=r"missing|fill"):
            bri_cli.invert(path)
