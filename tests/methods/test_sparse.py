"""--method sparse against dense answers from LAPACK."""

import logging
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
from patterns import GRAPHS, KINDS, example, grid, laplacian, mesh, shuffled, weighted
from strikes import interrupted
from support import DATA, MIB, MKL, WINE, assert_close, bri, gaussian, listing, measured, needs_data, ratio, report

import bri_cli
from bri_cli.algorithms.sparse import fronts
from bri_cli.methods.multifrontal import decomposition

SPARSE = {"method": "sparse"}


def stored(a, name="a.npz"):
    sp.save_npz(name, sp.csr_array(a))
    return name


def inverse_of(a):
    """In the units of `a`, however mixed those are, with the size that each entry has in like units."""
    dense = a.toarray()
    rows = np.ones(len(dense))
    columns = np.ones(len(dense))
    for _ in range(30):
        rows /= np.abs(rows[:, None] * dense * columns).sum(axis=1)
        columns /= np.abs(rows[:, None] * dense * columns).sum(axis=0)
    inverse = np.linalg.inv(rows[:, None] * dense * columns)
    units = np.outer(columns, rows)
    return inverse * units, np.abs(inverse).max() * units


@pytest.mark.sampled(7)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("graph", GRAPHS)
def test_every_question(graph, kind):
    a = example(graph, kind)
    n, size = inverse_of(a)
    m = len(n)
    dense = a.toarray()

    whole = bri_cli.invert(a, **SPARSE)
    sign, logdet = np.linalg.slogdet(dense)
    assert (whole.method, whole.logdet, whole.sign) == ("sparse", pytest.approx(logdet), pytest.approx(sign))
    assert whole.positive_definite == {"definite": True, "Hermitian": True, "indefinite": False, "saddle": False}.get(
        kind
    )
    assert (np.abs(whole.result - n) < 1e-8 * size).all()
    if kind != "units":
        assert ratio(dense, whole.result) < 30
    if kind in ("definite", "unsymmetric", "permuted"):
        assert 0.1 < whole.rcond / bri_cli.solve(dense, np.ones(m)).rcond < 10
    if whole.positive_definite:
        assert np.array_equal(whole.result, whole.result.conj().T)

    assert (np.abs(bri_cli.diag(a, **SPARSE).result - n.diagonal()) < 1e-8 * size.diagonal()).all()
    on_pattern = bri_cli.invert(a, pattern=True, **SPARSE).result
    assert on_pattern.nnz == a.nnz and (np.abs(on_pattern.toarray() - n * (dense != 0)) < 1e-8 * size).all()

    bri_cli.factor(a, "factors", **SPARSE)
    y = gaussian(m, columns=3, dtype=complex)
    assert (np.abs(bri_cli.solve("factors", y).result - n @ y) < 1e-8 * size @ np.abs(y)).all()
    assert (np.abs(bri_cli.solve("factors", y, transposed=True).result - n.T @ y) < 1e-8 * size.T @ np.abs(y)).all()
    assert (np.abs(bri_cli.diag("factors").result - n.diagonal()) < 1e-8 * size.diagonal()).all()


@pytest.mark.parametrize("m", [1, 2, 3, 97])
@pytest.mark.parametrize("dtype", ["float32", "complex64", "float64"])
def test_small_and_dense_matrices_in_each_precision(m, dtype):
    a = gaussian(m, dtype=dtype) + 3 * m**0.5 * np.eye(m, dtype=dtype)
    found = bri_cli.invert(a, dtype=dtype, **SPARSE).result
    assert found.dtype == dtype and ratio(a, found) < 30
    assert_close(bri_cli.diag(a, dtype=dtype, **SPARSE).result, found.diagonal(), 1e-5)


@pytest.mark.sampled(4)
@needs_data
@pytest.mark.parametrize("path", sorted(DATA.glob("*.mtx*")), ids=lambda path: path.name)
def test_public_matrices(path):
    a = scipy.io.mmread(path).toarray()
    if path.name.startswith("gent113"):
        with pytest.raises(bri_cli.SingularError):
            bri_cli.invert(path, **SPARSE)
    else:
        assert ratio(a, bri_cli.invert(path, **SPARSE).result) < 30


@pytest.mark.parametrize("symmetric", [None, "lower", "mean"])
def test_options_keep_a_matrix_sparse(symmetric):
    a = example("mesh", "unsymmetric")
    dense = a.toarray().T
    keep = np.arange(a.shape[0]) % 7 > 0
    dense = {None: dense, "lower": np.tril(dense) + np.tril(dense, -1).T, "mean": (dense + dense.T) / 2}[symmetric]
    dense = -2 * dense[keep][:, keep] + 9 * np.eye(keep.sum())
    dense += 0.1 * dense.diagonal().mean() * np.eye(len(dense))

    options = {"scale": -2, "shift": 9, "ridge": 0.1, "keep": keep, "transposed": True, "symmetric": symmetric}
    assert_close(bri_cli.diag(stored(a), **options, **SPARSE).result, np.linalg.inv(dense).diagonal(), 1e-8)


@pytest.mark.parametrize("method", ["sparse", "lu", "cg"])
def test_the_pattern_follows_the_labels(method):
    a = mesh(6).toarray()
    names = [f"n{i}" for i in range(36)]
    order = np.random.default_rng(0).permutation(36)
    pandas.DataFrame(a, names, names).iloc[order].to_csv("a.csv")
    bri_cli.invert("a.csv", "n.npz", pattern=True, method=method)
    assert_close(sp.load_npz("n.npz").toarray(), (np.linalg.inv(a) * (a != 0))[:, order], 1e-8)


def test_effective_resistances_take_one_command():
    edges = sp.triu(weighted("parts"), format="coo")
    Path("edges.txt").write_text("".join(f"n{i} n{j} {x}\n" for i, j, x in zip(edges.row, edges.col, edges.data)))
    found = report(
        "invert", "edges.txt", "n.mtx", "--entries", "ids", "--laplacian", "--pseudo", "--pattern", "--strict"
    )
    nodes = [int(name[1:]) for name in Path("n.mtx.id").read_text().split()]
    a = laplacian(weighted("parts")).toarray()[np.ix_(nodes, nodes)]
    assert_close(scipy.io.mmread("n.mtx").toarray(), np.linalg.pinv(a) * (a != 0))
    assert found["rank"] == np.linalg.matrix_rank(a) and not found["warnings"]


@pytest.mark.parametrize("listed", ["upper", "both", "any", "with a diagonal"])
def test_an_edge_may_be_listed_either_way(listed):
    edges = weighted("random").toarray()
    is_turned = np.triu(gaussian(500) > 0)
    given = {
        "upper": np.triu(edges),
        "both": edges,
        "any": np.triu(edges) * ~is_turned + (np.triu(edges) * is_turned).T,
        "with a diagonal": edges + np.eye(500),
    }[listed]
    expected = np.linalg.inv(laplacian(sp.csr_array(edges)).toarray()[1:, 1:])
    found = bri_cli.diag(sp.csr_array(given), laplacian=True, drop=[0], strict=True)
    assert_close(found.result, expected.diagonal())


def test_an_edge_with_two_weights_is_named_and_the_advice_works():
    edges = weighted("path").tolil()
    edges[5, 4] *= 2
    with pytest.raises(bri_cli.InputError, match=r"between 4 and 5.*--symmetric mean"):
        bri_cli.diag(edges, laplacian=True, shift=1)
    expected = np.linalg.inv(laplacian(sp.csr_array(edges + edges.T) / 2).toarray() + np.eye(650))
    assert_close(bri_cli.diag(edges, laplacian=True, shift=1, symmetric="mean").result, expected.diagonal())


def semidefinite(name):
    if name == "Laplacian":
        return shuffled(laplacian(weighted("parts")))
    if name == "regular":
        return mesh(12)
    steps = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(18, 20))
    phases = sp.diags_array(np.exp(1j * np.arange(20)) if name == "complex" else np.ones(20))
    smooth = (steps @ phases).conj().T @ (steps @ phases)
    return shuffled(sp.block_diag([smooth, sp.csr_array((7, 7)), mesh(11), 3 * smooth]))


@pytest.mark.parametrize("name", ["Laplacian", "regular", "differences", "complex"])
def test_the_pseudo_inverse(name):
    a = semidefinite(name)
    dense = a.toarray()
    n = np.linalg.pinv(dense, 1e-11, hermitian=True)
    values = np.linalg.eigvalsh(dense)
    y = gaussian(len(n), columns=2, dtype=complex)

    found = bri_cli.factor(a, "factors", pseudo=True, **SPARSE)
    assert (found.rank, found.logdet) == ((values > 1e-10).sum(), pytest.approx(np.log(values[values > 1e-10]).sum()))
    assert_close(bri_cli.invert("factors").result, n)
    assert_close(bri_cli.diag("factors").result, n.diagonal())
    assert_close(bri_cli.solve("factors", y, transposed=True).result, n.T @ y)
    assert_close(bri_cli.invert(a, pseudo=True, pattern=True, **SPARSE).result.toarray(), n * (dense != 0))


@pytest.mark.parametrize("fault", ["twin", "empty", "too few columns", "Laplacian"])
def test_a_singular_matrix_names_a_row(fault):
    a = (laplacian(grid(20)) if fault == "Laplacian" else mesh(20)).tolil()
    if fault == "twin":
        a[7, :] = a[3, :]
    elif fault == "empty":
        a[7, :] = 0
    elif fault == "too few columns":
        a[3, :] = a[7, :] = 0
        a[3, 3] = a[7, 3] = 1
    named = r"\d" if fault == "Laplacian" else r"\b[37]\b"
    with pytest.raises(bri_cli.SingularError, match=f"singular.*Rows? {named}"):
        bri_cli.diag(sp.csr_array(a), **SPARSE)


def test_a_missing_entry_is_named():
    a = mesh(20).tolil()
    a[7, 9] = np.nan
    with pytest.raises(bri_cli.InputError, match="NaN at row 7, column 9"):
        bri_cli.diag(a, **SPARSE)


@pytest.mark.parametrize("question", ["diag", "solve"])
def test_spoilt_arithmetic_is_caught(question, monkeypatch):
    step, spoilt = {"diag": ("invert", 1), "solve": ("backward", 2)}[question]
    true = getattr(fronts, step)

    def spoiling(*args, **options):
        true(*args, **options)
        args[spoilt].flat[0] += 1e-3

    monkeypatch.setattr(fronts, step, spoiling)
    with pytest.raises(bri_cli.CheckError):
        bri_cli.diag(mesh(20), **SPARSE) if question == "diag" else bri_cli.solve(mesh(20), np.ones(400), **SPARSE)


def test_auto_takes_it_only_when_it_is_clearly_cheaper(caplog):
    caplog.set_level(logging.INFO, "bri")
    filling = sp.random_array((2500, 2500), density=0.02, rng=0) + 50 * sp.eye_array(2500)
    for a in (mesh(30), filling):
        assert bri_cli.diag(stored(a), dry_run=True).method != "sparse"
    assert "sparse" not in caplog.text
    assert bri_cli.factor(stored(mesh(70)), "factors").method == "sparse" and "--method sparse" in caplog.text
    assert bri_cli.diag("factors").method == "sparse"


def test_auto_goes_over_to_tiles_if_the_fronts_outgrow_the_memory(monkeypatch):
    monkeypatch.setattr(decomposition, "allowed_bytes", lambda needs: 0)
    a = mesh(50)
    found = bri_cli.solve(a, a @ np.ones(2500))
    assert found.method == "cholesky"
    assert_close(found.result, np.ones(2500))
    with pytest.raises(bri_cli.ResourceError, match=r"largest fronts.*--memory"):
        bri_cli.solve(a, np.ones(2500), **SPARSE)


def test_what_it_does_not_do_is_said():
    for options, said in (({"workers": 2}, "cluster"), ({"kernel": "rbf", "sigma": 1}, "kernel is dense")):
        with pytest.raises(bri_cli.InputError, match=said):
            bri_cli.diag(np.eye(3), **options, **SPARSE)
    with pytest.raises(bri_cli.InputError, match=r"\.mtx or \.npz"):
        bri_cli.invert(np.eye(3), "n.h5", pattern=True)


def write_large(form, a):
    if form == "npz":
        return stored(a)
    if form == "mat":
        scipy.io.savemat("a.mat", {"a": sp.csc_array(a)})
    elif form == "v73.mat":  # compressed columns, as MATLAB lays them out in HDF5
        with h5py.File("a.v73.mat", "w", userblock_size=512) as file:
            group, columns = file.create_group("a"), sp.csc_array(a)
            group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(a.shape[0]))
            group.update(data=columns.data, ir=columns.indices.astype("u8"), jc=columns.indptr.astype("u8"))
    elif form == "mtx":
        scipy.io.mmwrite("a.mtx", a, symmetry="symmetric")
    else:
        lower = sp.tril(a, format="coo")
        np.savetxt("a.grm.sp", np.column_stack([lower.row, lower.col, lower.data]), ["%d", "%d", "%.17g"])
        Path("a.grm.id").write_text("".join(f"0 cow{i}\n" for i in range(a.shape[0])))
    return f"a.{form}"


@pytest.mark.sampled(3)
@pytest.mark.parametrize("form", ["v73.mat", "npz", "mat", "mtx", "grm.sp"])
def test_a_large_file_is_never_made_dense(form):
    """As a dense matrix it would take 12 GiB."""
    a = mesh(200)
    name = write_large(form, a)
    bound = f"{190 + WINE + MKL}M"
    plan = report("diag", name, "-o", "out.npy", "--memory", bound, "--dry-run")
    peak, found = measured("diag", name, "-o", "out.npy", "--memory", bound)
    assert (plan["method"], found["method"], found["warnings"]) == ("sparse", "sparse", [])
    assert peak <= plan["memory_bytes"] + 2 * MIB <= found["memory_bound_bytes"] and plan["scratch_bytes"] < 200 * MIB
    assert_close(np.load("out.npy")[:3], scipy.sparse.linalg.splu(a.tocsc()).solve(np.eye(40000, 3)).diagonal())
    assert bri_cli.info(name, inspect=True)["inspection"]["symmetric"]


def test_too_little_memory_is_refused_with_an_amount_that_works():
    name = stored(mesh(28, 3))
    memory = 100
    for _ in range(4):
        done = bri(
            "diag", name, "-o", "out.npy", "--method", "sparse", "--memory", f"{memory}M", "--dry-run", status=None
        )
        if not done.returncode:
            break
        assert done.returncode == 4
        memory = int(done.stderr.split("--memory ")[1].split("M")[0])
    peak, _ = measured("diag", name, "-o", "out.npy", "--method", "sparse", "--memory", f"{memory}M")
    assert memory > 100 and peak <= memory * MIB


def test_cg_multiplies_by_the_entries_alone():
    a = mesh(200, shift=1)
    found = bri_cli.solve(stored(a), a @ np.ones(40000), method="cg")
    assert_close(found.result, np.ones(40000), 1e-8)


def test_the_inspection_finds_what_that_of_the_dense_matrix_does():
    a = mesh(46).tolil()
    a[9, :] = a[3, :]
    a[20, :] = 0
    a[31, 5] = np.nan
    np.save("a.npy", a.toarray())
    found, expected = (bri_cli.info(name, inspect=True)["inspection"] for name in (stored(a), "a.npy"))
    assert found.pop("asymmetry") == pytest.approx(expected.pop("asymmetry"))
    assert found == expected and found["duplicate_rows"] == [[3, 9]]


def test_predict_and_inverse_keep_it_sparse():
    a = sp.csr_array(sp.block_diag([0.5 * np.eye(5) + 0.5] * 60))
    y = np.linalg.cholesky(a.toarray() + np.eye(300)) @ gaussian(300, columns=1)[:, 0]
    y[::7] = np.nan
    found, expected = (bri_cli.predict(a, y, variance=True, method=method) for method in ("sparse", "cholesky"))
    assert found.method == "sparse" and found.noise == pytest.approx(expected.noise, 1e-4)
    assert_close(found.result, expected.result, 1e-4)

    with bri_cli.Inverse(a, **SPARSE) as n:
        assert_close(n[3:9, 2:7], np.linalg.inv(a.toarray())[3:9, 2:7])
        assert_close(n.diagonal(), np.linalg.inv(a.toarray()).diagonal())


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", ["definite", "indefinite"])
@pytest.mark.parametrize("damaged", [False, True])
def test_an_elimination_continues_from_its_last_checkpoint(kind, damaged, monkeypatch):
    monkeypatch.setenv("BRI_CHECKPOINT", "0")
    command = "diag", stored(example("mesh", kind)), "-o", "out.npy", "--method", "sparse"
    interrupted(0.55, *command, out="out.npy")
    [saved, *_] = sorted(Path().glob("bri-scratch-*/*/numbers.0"))
    if damaged:
        saved.write_bytes(saved.read_bytes()[:-8] + b"12345678")

    found = report(*command)
    assert any("damaged" in warning for warning in found["warnings"]) == damaged
    assert found["resumed"] != damaged
    assert_close(np.load("out.npy"), np.load("expected.npy"))
    assert listing() == ["a.npz", "expected.npy", "out.npy"]
