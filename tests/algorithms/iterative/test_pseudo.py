"""--pseudo, against numpy.linalg.pinv."""

import numpy as np
import pytest
import scipy.linalg
from support import assert_close, gaussian, load, save, spd

import bri_cli
from bri_cli import InputError, ResourceError, SingularError


def laplacian(sizes, seed=0):
    """Of a graph with components of these sizes, in a random order."""
    rng = np.random.default_rng(seed)
    weights = scipy.linalg.block_diag(
        *(np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.3), 1) + np.eye(n, k=1) for n in sizes)
    )
    order = rng.permutation(len(weights))
    weights = (weights + weights.T)[np.ix_(order, order)]
    return np.diag(weights.sum(axis=1)) - weights


def relationship(m, markers, dtype=float):
    g = gaussian(m, 0, dtype, markers)
    g -= g.mean(axis=0)
    return (a := g @ g.conj().T / markers) / 2 + a.conj().T / 2


CASES = {
    "graph": (laplacian([30, 20, 9, 1]), 56),
    "many pieces": (laplacian([3] * 25), 50),
    "centred": (relationship(60, 300), 59),
    "complex": (relationship(50, 45, complex), 45),
    "regular": (spd(40), 40),
    "tiny": (laplacian([20, 20]) * 1e-120, 38),
    "rank one": (np.ones((2, 2)), 1),
}


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", CASES)
def test_every_command(name, tile, caplog):
    tile(16)
    a, rank = CASES[name]
    expected, b = np.linalg.pinv(a, 1e-12, hermitian=True), -(-len(a) // 2)
    bri_cli.factor(a, "factors", pseudo=True)
    y = gaussian(len(a), dtype=complex, columns=3)
    for source, options in ((a, {"pseudo": True}), ("factors", {})):
        found = bri_cli.invert(source, **options)
        assert_close(found.result, expected, 1e-10)
        assert (found.details.get("rank", len(a)), found.positive_definite) == (rank, rank == len(a))
        assert found.logdet == pytest.approx(np.log(np.linalg.eigvalsh(a)[-rank:]).sum())
        assert_close(bri_cli.diag(source, **options).result, expected.diagonal(), 1e-10)
        assert_close(bri_cli.diag(source, blocks=True, k=2, **options).result[1], expected[b:, b:], 1e-10)
        assert_close(bri_cli.block(source, 1, 0, k=2, **options).result, expected[b:, :b], 1e-10, expected)
        assert_close(bri_cli.solve(source, y, **options).result, expected @ y, 1e-10)
    assert not caplog.text


@pytest.mark.parametrize("form", ["float32", "work in float32", "%.6g", "%.4f"])
def test_zero_follows_the_precision_of_the_input(form, caplog):
    a = relationship(80, 400)
    path = save("in.npy", a.astype("f4")) if "%" not in form else np.savetxt("in.txt", a, form) or "in.txt"
    found = bri_cli.invert(path, pseudo=True, dtype="float32" if "work" in form else None)
    assert found.details["rank"] == 79
    assert_close(found.result, np.linalg.pinv(a, 1e-12), 2e-3 if form == "%.4f" else 1e-4)
    assert ("rank 79" in caplog.text) == ("%" in form) == bool(caplog.text)  # printed digits are only a hunch


def test_a_small_eigenvalue_is_not_zero():
    q = np.linalg.qr(gaussian(50))[0]
    a = (q * np.r_[0, 0, 1e-9, 1e-7, np.ones(46)]) @ q.T
    assert bri_cli.diag((a + a.T) / 2, pseudo=True).details["rank"] == 48


def test_on_a_cluster(tile):
    tile(20)
    bri_cli.invert(save("in.npy", a := CASES["graph"][0]), "out.h5", pseudo=True, workers=1)
    assert_close(load("out.h5"), np.linalg.pinv(a, 1e-12))


def test_verify():
    from bri_cli import verify

    inverse = np.linalg.pinv(a := CASES["graph"][0], 1e-12)
    assert verify(save("a.npy", a), save("n.npy", inverse), pseudo=True).residual < 1e-13
    with pytest.raises(bri_cli.CheckError):  # another generalized inverse
        verify("a.npy", save("n.npy", inverse + 1e-3), pseudo=True)


def test_refusals():
    q = np.linalg.qr(gaussian(120))[0]
    for values, said in ((np.logspace(-18, 0, 120), "no gap"), (np.r_[-1e-6, 0, np.ones(118)], "negative eigenvalue")):
        a = (q * values) @ q.T
        with pytest.raises(SingularError, match=said):
            bri_cli.invert((a + a.T) / 2, pseudo=True)
    with pytest.raises(InputError, match="not symmetric"):
        bri_cli.invert(gaussian(9), pseudo=True)
    with pytest.raises(SingularError, match="zeros"):
        bri_cli.invert(np.zeros((3, 3)), pseudo=True)
    with pytest.raises(ResourceError, match="null space"):
        bri_cli.diag(gaussian(900, columns=5), kernel="linear", pseudo=True, k=30)
    with pytest.raises(SingularError, match=r"--ridge.*--pseudo"):
        bri_cli.invert(CASES["centred"][0])


@pytest.mark.parametrize("seed", range(8))
def test_no_true_eigenvalue_is_dropped_in_silence(seed):
    rng = np.random.default_rng(seed)
    a, m = relationship(12, 60) + seed % 2 * np.eye(12), 12
    if seed < 4:
        units = 10.0 ** (9 * (np.arange(m) < rng.integers(1, 4)))
        source = a * np.outer(units, units)
    else:
        weights = np.kron(np.eye(2), np.ones((10 * seed, 10 * seed)))
        weights[0, -1] = weights[-1, 0] = 1
        np.savetxt(source := "l.csv", a := np.diag(weights.sum(axis=1)) - weights, "%.3f", ",")
    try:
        found = bri_cli.invert(source, pseudo=True)
    except SingularError as error:
        assert "no gap" in str(error)
    else:
        assert found.rank == np.linalg.matrix_rank(a) or f"rank {found.rank}" in found.warnings[0]


@pytest.mark.parametrize("lacking", [0, 3])
def test_empty_rows_need_no_null_space(lacking, tile):
    tile(170)
    g, a, own = gaussian(40, columns=40 - lacking), np.zeros((640, 640)), np.arange(5, 640, 16)
    a[np.ix_(own, own)] = g @ g.T
    expected, b = np.linalg.pinv(a, 1e-12), gaussian(640, columns=2)
    found = bri_cli.factor(a, "f", pseudo=True)
    assert found.rank == 40 - lacking
    assert found.logdet == pytest.approx(np.log(np.linalg.eigvalsh(g.T @ g)).sum())
    for source in (a, "f"):
        inverse = bri_cli.invert(source, pseudo=True).result
        assert_close(inverse, expected, 1e-7)
        assert not np.delete(inverse, own, axis=0).any()
        assert_close(bri_cli.diag(source, pseudo=True).result, expected.diagonal(), 1e-7)
        assert_close(bri_cli.block(source, 1, 1, k=3, pseudo=True).result, expected[214:428, 214:428], 1e-7)
        assert_close(bri_cli.solve(source, b, pseudo=True).result, expected @ b, 1e-7)
    bri_cli.verify("f", inverse)


@pytest.mark.parametrize("seed", range(6))
def test_an_exact_laplacian_with_few_decimals(seed):
    rng, m = np.random.default_rng(seed), 30 + 20 * seed
    weights = np.zeros((m, m))
    weights[np.arange(1, m), [max(0, i - rng.integers(3)) for i in range(m - 1)]] = rng.integers(20, 900, m - 1)
    weights = (weights + weights.T) / 10 ** (places := 2 + seed % 2)
    np.savetxt("l.csv", a := np.diag(weights.sum(axis=1)) - weights, f"%.{places}f", ",")
    assert_close(bri_cli.invert("l.csv", pseudo=True, strict=True).result, np.linalg.pinv(a, 1e-12), 1e-7)
