"""Formats that bri cannot read are named, with a way that works; and limits hold for those that it can."""

import bz2
import gzip
import json
import lzma
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
from support import assert_close, spd

import bri_cli
from bri_cli import BriError, InputError

A = spd(4)
TENSORS = json.dumps({"a": {"dtype": "F64", "shape": [4, 4], "data_offsets": [0, 128]}}).encode()
FILES = {
    "RData": gzip.compress(b"RDX3\nX\n\0\0\0\3" + bytes(40)),
    "Octave": b"Octave-1-L\0" + bytes(20) + A.tobytes(),
    "Fortran": b"".join(struct.pack("<i", 32) + row.tobytes() + struct.pack("<i", 32) for row in A),
    "SINEX": b"%=SNX 2.02 IGS 20:001:00000\n+SOLUTION/MATRIX_ESTIMATE L COVA\n 1 1 0.1E-05\n",
    "safetensors": struct.pack("<q", len(TENSORS)) + TENSORS + A.tobytes(),
    "pickle": pickle.dumps(A),
    "pairs": b"(1,0) (0,1)\n(2.5,0) (0,-1)\n",
}


@pytest.mark.parametrize("name", [*FILES, "version 4", "table"])
def test_it_is_named(name):
    if name == "version 4":
        scipy.io.savemat("in", {"a": A}, appendmat=False, format="4")
    elif name == "table":
        pandas.DataFrame(A).to_hdf("in", key="a", format="table")
    else:
        Path("in").write_bytes(FILES[name])
    with pytest.raises(InputError, match=name) as caught:
        bri_cli.invert("in")
    assert "--header-rows" not in str(caught.value)
    assert "--raw-dtype" not in str(caught.value) or name == "Fortran"


@pytest.mark.parametrize("filler", [b"\n", b"#\n", b" ", b"0,"])
@pytest.mark.parametrize("packing", ["gzip", "bz2", "xz", "zip"])
def test_an_endless_archive_is_refused_by_a_limit(packing, filler):
    data = filler * (1 << 20)
    if packing == "zip":
        with zipfile.ZipFile("in", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("in.csv", data * 20)
    else:
        Path("in").write_bytes({"gzip": gzip, "bz2": bz2, "xz": lzma}[packing].compress(data) * 2000)
    with pytest.raises(BriError, match="limit"):
        bri_cli.invert("in")


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "i8", "?"])
def test_small_integers_in_sparse_matlab(dtype):
    a = (np.eye(5) * 100 + np.eye(5, k=1) * -3).astype("i8").astype(dtype)
    scipy.io.savemat("in.mat", {"a": scipy.sparse.csc_array(a)})
    assert_close(bri_cli.invert("in.mat").result, np.linalg.inv(a.astype(float)))


def test_what_python_callers_pass():
    for given in (
        scipy.sparse.coo_matrix(A),
        scipy.sparse.dia_array(A),
        pandas.DataFrame(A, dtype="Float64"),
        A.tolist(),
    ):
        assert_close(bri_cli.invert(given).result, np.linalg.inv(A))
    for given, said in (
        ([[1, 2], [3]], "differ in length"),
        (pandas.DataFrame([[1, 0], [1, None]], dtype="Float64"), "missing"),
        (pandas.DataFrame({"a": ["x", "y"], "b": [1, 2]}), "'a'"),
    ):
        with pytest.raises(InputError, match=said):
            bri_cli.invert(given)
