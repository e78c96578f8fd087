"""Files from the programs themselves, where those are installed: R, Octave, PLINK and matio."""

import ctypes.util
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import assert_close, gaussian, load, save

import bri_cli
from bri_cli import InputError

A = np.array([[4, 1, -0.5], [2, 5, 1.5], [0.25, -1, 6]])
N = np.linalg.inv(A)


def run(program, *args):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    return subprocess.run([program, *args], check=True, capture_output=True, text=True).stdout


def in_r(code):
    made = "a <- matrix(c(4,2,.25,1,5,-1,-.5,1.5,6), 3, dimnames=list(c('x','y','é'), c('x','y','é')));"
    return run("Rscript", "-e", made.replace("é", "\\u00e9") + code)


def test_r_data_files(caplog):
    in_r(
        "saveRDS(a, '1'); saveRDS(a, '2', compress='xz', version=2); saveRDS(a, '3', compress=FALSE);"
        "saveRDS(list(G=a, n=3), '4', compress='bzip2'); write.csv(a, '5'); write.table(a, '6'); write.csv2(a, '7');"
        "saveRDS(c(y=2, x=1, '\\u00e9'=3), 'y'); save(a, file='image');"
        "b <- matrix(c(1L,NA,0L,1L), 2); saveRDS(b, 'na');"
        "dimnames(a) <- list(1:3, 1:3); saveRDS(a, 'numbered'); saveRDS(function(x) x, 'code')"
    )
    for path in "1234567":
        bri_cli.invert(path, "out.h5", force=True)
        assert_close(load("out.h5"), N)
        assert load("out.h5", "row_labels")[:2] == ["x", "y"]
    assert_close(bri_cli.solve("1", "y").result, N @ [1, 2, 3])
    assert_close(bri_cli.invert("numbered", keep=[1, 3]).result, np.linalg.inv(A[::2, ::2]))
    assert not caplog.text
    for path, said in (("image", "RData"), ("na", "missing"), ("code", "saveRDS")):
        with pytest.raises(InputError, match=said):
            bri_cli.invert(path)


def test_the_sparse_classes_of_r():
    forms = {
        "as(g, 'CsparseMatrix')": A,
        "as(g, 'RsparseMatrix')": A,
        "as(g, 'TsparseMatrix')": A,
        "forceSymmetric(g, 'L')": np.tril(A) + np.tril(A, -1).T,
        "as(forceSymmetric(g), 'TsparseMatrix')": np.triu(A) + np.triu(A, 1).T,
        "diagN2U(triu(g))": np.triu(A, 1) + np.eye(3),
        "as(tril(g), 'nMatrix')": np.tri(3),
    }
    in_r(
        "library(Matrix); g <- Matrix(a, sparse=TRUE);" + "".join(f"saveRDS({x}, '{i}');" for i, x in enumerate(forms))
    )
    for i, expected in enumerate(forms.values()):
        for method in ("lu", "sparse"):
            bri_cli.invert(str(i), "out.h5", method=method, force=True)
            assert_close(load("out.h5"), np.linalg.inv(expected))
            assert load("out.h5", "row_labels")[:2] == ["x", "y"]


def test_rhdf5(caplog):
    if "TRUE" not in in_r("print(requireNamespace('rhdf5'))"):
        pytest.skip("rhdf5 is not installed")
    in_r("rhdf5::h5write(a, 'a.h5', 'a'); rhdf5::h5write(matrix(c(1L,NA,0L,1L), 2), 'na.h5', 'a')")
    assert_close(bri_cli.invert("a.h5", transposed=True).result, N)
    assert not caplog.text
    bri_cli.invert("a.h5")
    assert "--transposed" in caplog.text
    with pytest.raises(InputError, match="missing"):
        bri_cli.invert("na.h5", transposed=True)


def test_octave(caplog):
    forms = {"1": "-hdf5", "2": "-text", "3": "-v7", "4": "-v6", "5": "-ascii -double", "6": "-zip -text"}
    saves = "".join(f"save {form} {name} a; save {form} c{name} c;" for name, form in list(forms.items())[:4])
    code = f"a = [4 1 -.5; 2 5 1.5; .25 -1 6]; c = a + 1i*a'; s = sparse(a); {saves} save -ascii -double 5 a;"
    run(
        "octave",
        "--no-history",
        "--eval",
        code + "save -zip -text 6 a; save -text 7 s; save -v7 8 s; save -binary b a; save -v4 v a;"
        "save -hdf5 9 s; s = sparse(c); save -hdf5 c9 s",
    )
    for path in "123456789":
        assert_close(bri_cli.invert(path).result, N)
    for path in "1349":
        assert_close(bri_cli.invert("c" + path).result, np.linalg.inv(A + 1j * A.T))
    assert not caplog.text
    for path, said in (("b", "Octave"), ("v", "version 4")):
        with pytest.raises(InputError, match=said):
            bri_cli.invert(path)


@pytest.mark.parametrize("program", ["plink1.9", "plink2"])
def test_plink(program, caplog):
    run(program, "--dummy", "60", "400", "--make-bed", "--seed", "1", "--threads", "1", "--memory", "700", "--out", "g")
    listed = "--make-grm-gz" if program == "plink1.9" else "--make-grm-list"
    ways = {
        "--make-rel square": "rel",
        "--make-rel": "rel",
        "--make-rel square0": "rel",
        "--make-rel bin triangle": "rel.bin",
    }
    ways |= {"--make-grm-bin": "grm.bin", listed: "grm.gz" if program == "plink1.9" else "grm"}
    ways |= {"--make-rel zs": "rel.zst"} if program == "plink2" else {"--make-rel gz": "rel.gz"}
    for index, (way, ending) in enumerate(ways.items()):
        run(program, "--bfile", "g", *way.split(), "--threads", "1", "--memory", "700", "--out", f"o{index}")
        if not index:
            a, ids = np.loadtxt("o0.rel"), pandas.read_csv("g.fam", sep=r"\s+", header=None)
            y = gaussian(60)[0]
            ids[[0, 1]].assign(y=y)[::-1].to_csv("y.phen", sep=" ", header=False, index=False)
        found = bri_cli.solve(f"o{index}.{ending}", "y.phen", shift=0.5).result
        assert_close(found, np.linalg.solve(a + 0.5 * np.eye(60), y), 1e-4)
    assert not caplog.text


def test_matio_reads_an_output():
    if not (name := ctypes.util.find_library("matio")):
        pytest.skip("matio is not installed")
    bri_cli.invert(save("a.npy", A), "out.mat")
    # In a process of its own, since it brings another HDF5 library.
    Path("read.py").write_text(f"""
from ctypes import *
matio = CDLL({name!r})
matio.Mat_Open.restype = matio.Mat_VarReadInfo.restype = c_void_p
file = c_void_p(matio.Mat_Open(b"out.mat", 0))
variable, values = c_void_p(matio.Mat_VarReadInfo(file, b"inverse")), (c_double * 9)()
assert not matio.Mat_VarReadDataLinear(file, variable, values, 0, 1, 9)
print(*values)
""")
    assert_close(np.array(run("python3", "read.py").split(), float).reshape(3, 3).T, N)


@pytest.mark.parametrize(
    ("made", "ids"),
    [
        ("list(K=a, ids=factor(c('z','x','y')))", "z x y"),
        ("list(K=a, ids=11:13)", "11 12 13"),
        ("list(fit=list(K=a, ids=c('p','q','r')), model=y ~ x + z)", "p q r"),
        ("list(K=a, meta=list(ids=c('p','q','r')))", "p q r"),
        ("xtabs(v ~ i + j, data.frame(v=c(a), i=rep(c('p','q','r'), 3), j=rep(c('p','q','r'), each=3)))", "p q r"),
    ],
)
def test_ids_as_r_keeps_them(made, ids):
    in_r(f"dimnames(a) <- NULL; saveRDS({made}, 'm.rds'); saveRDS(2:4, 'y.rds')")
    bri_cli.invert("m.rds", "out.h5", strict=True)
    assert_close(load("out.h5"), N)
    assert load("out.h5", "row_labels") == ids.split()
    assert_close(bri_cli.solve("m.rds", "y.rds").result, N @ [2, 3, 4])
