"""The default engine against LAPACK, with tiles small enough that pivoting crosses them."""

import functools

import numpy as np
import pytest
import scipy.io
from support import DATA, assert_close, bordered, gaussian, listing, load, needs_data, ratio, save, spd, tridiagonal

import bri_cli
from bri_cli import CheckError, InputError, SingularError

M = 41


def with_condition(kappa, dtype=float):
    u, v = (np.linalg.qr(gaussian(M, seed, dtype))[0] for seed in (1, 2))
    return u * np.geomspace(1, 1 / kappa, M) @ v


def off_diagonal_blocks():
    a = gaussian(40)
    a[:20, :20] = a[20:, 20:] = 0
    return a


FAMILIES = {
    "gaussian": gaussian(M),
    "complex": gaussian(M, dtype=complex),
    "complex symmetric": gaussian(M, dtype=complex) + gaussian(M, dtype=complex).T,
    "order one": np.array([[-4.0]]),
    "identity": np.eye(M),
    "anti-diagonal": np.eye(M)[::-1],
    "permutation": np.eye(M, dtype=bool)[np.random.default_rng(0).permutation(M)],
    "integers": np.random.default_rng(0).integers(-9, 9, (M, M)),
    "off-diagonal blocks": off_diagonal_blocks(),
    "bordered kernel": bordered(gaussian(M - 1, columns=1)),
    "diagonal": np.diag(np.geomspace(1, 1e-8, M) * (-1) ** np.arange(M)),
    "upper": np.triu(gaussian(M)) + 5 * np.eye(M),
    "lower": np.tril(gaussian(M)) + 5 * np.eye(M),
    "condition 2e7": with_condition(2e7),
    "condition 1e13": with_condition(1e13, complex),
    "near underflow": with_condition(2) * 1e-293,
    "near overflow": with_condition(2) * 1e293,
    "largest floats": with_condition(2) * 1e307,
    "positive definite": spd(M),
    "positive definite, tiny": spd(M) * 1e-293,
    "hermitian": spd(M, dtype=complex),
    "indefinite": spd(M) - 1.2 * np.eye(M),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("order", [5, 16, M])
@pytest.mark.parametrize("name", FAMILIES)
def test_lapacks_ratio_and_determinant(name, order, tile):
    tile(order)
    a = FAMILIES[name]
    found = bri_cli.invert(a)
    assert ratio(a, found.result) < 30
    sign, logdet = np.linalg.slogdet(a)
    slack = 1e-13 / found.rcond + 1e-10
    assert (found.sign, found.logdet) == (pytest.approx(sign, abs=slack), pytest.approx(logdet, abs=slack))


@pytest.mark.parametrize("seed", range(25))
def test_any_order_tile_and_precision(seed, tile):
    rng = np.random.default_rng(seed)
    m, dtype = int(rng.integers(1, 50)), rng.choice(["float32", "float64", "complex64", "complex128"])
    tile(rng.integers(1 + m // 10, m + 1))
    a = (spd if seed % 3 == 0 else gaussian)(m, seed, dtype)
    found = bri_cli.invert(a, dtype=dtype, k=rng.integers(1, m + 1), threads=rng.integers(1, 5))
    assert found.result.dtype == dtype
    assert ratio(a, found.result) < 30


@pytest.mark.parametrize("make", [gaussian, spd])
def test_tiles_large_enough_to_be_mapped_and_recycled(make, tile):
    tile(200)
    a = make(1090)
    assert ratio(a, bri_cli.invert(a).result) < 30


@pytest.mark.sampled(4)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["dense", "tridiagonal", "triangular", "sparse", "symmetric"])
def test_mixed_units_are_not_singularity(name, seed, tile):
    tile(16)
    rng, m = np.random.default_rng(seed), 90
    a = {
        "dense": gaussian(m, seed),
        "tridiagonal": tridiagonal(m, 4),
        "triangular": np.triu(gaussian(m, seed)) + 20 * np.eye(m),
        "sparse": gaussian(m, seed) * (rng.random((m, m)) < 0.04) + 6 * np.eye(m),
        "symmetric": spd(m, seed),
    }[name]
    rows, columns = 10 ** rng.uniform(-60, 60, (2, m))
    if seed == 0:
        rows, columns = np.logspace(-60, 60, m), np.logspace(60, -60, m)
    units = np.outer(rows, rows if name == "symmetric" else columns)
    found = bri_cli.invert(a * units).result
    assert ratio(a * units, found) < 30
    assert_close(found, np.linalg.inv(a) / units.T)
    if name in ("dense", "symmetric"):  # here the scaling is found exactly, so small entries are right too
        assert_close(found * units.T, np.linalg.inv(a))


def laplacian(m):
    weights = np.abs(gaussian(m)) * (gaussian(m, 1) > 0)
    return np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T


@pytest.mark.parametrize("m", [6, 60])
@pytest.mark.parametrize("make", [laplacian, lambda m: np.cov(gaussian(m, columns=m // 2))])
def test_singular_until_shifted(make, m, tile):
    tile(16)
    a = make(m)
    with pytest.raises(SingularError, match="--shift"):
        bri_cli.invert(a, "out.h5")
    assert listing() == []
    assert ratio(a + 0.1 * np.eye(m), bri_cli.invert(a, shift=0.1).result) < 30


@pytest.mark.parametrize("columns", [0, M - 1, slice(M // 2, None)])
def test_zero_columns(columns, tile):
    tile(8)
    a = gaussian(M)
    a[:, columns] = 0
    with pytest.raises(SingularError, match="all zeros"):
        bri_cli.invert(a)


@pytest.mark.parametrize("seed", range(20))
def test_a_matrix_one_short_of_full_rank_is_refused_in_any_units(seed, tile):
    tile(7)
    rng = np.random.default_rng(seed)
    m = int(rng.integers(2, 30))
    a = gaussian(m, seed, columns=m - 1) @ gaussian(m - 1, seed + 99, columns=m)
    units = np.outer(*10 ** rng.uniform(-30, 30, (2, m))) if seed % 2 else 1
    with pytest.raises(SingularError):
        bri_cli.invert(a * units)


@pytest.mark.parametrize("m", [6, 10, 70, 200])
@pytest.mark.parametrize("job", ["invert", "diag", "solve"])
def test_wilkinsons_matrix_is_right_while_small_and_then_refused(m, job, tile):
    """Elimination doubles its last column at each step, and so loses a bit for each row."""
    tile(4 if m < 16 else 32)
    a = np.eye(m) - np.tril(np.ones((m, m)), -1)
    a[:, -1] = 1 + gaussian(m)[0] / 10
    b = gaussian(m)[1]
    run = functools.partial(getattr(bri_cli, job), a, *[b] * (job == "solve"))
    if m > 16:
        with pytest.raises((CheckError, SingularError)):
            run()
    else:
        q, r = np.linalg.qr(a)  # stable here, unlike LU
        exact = np.linalg.solve(r, q.T)
        assert_close(run().result, {"invert": exact, "diag": exact.diagonal(), "solve": exact @ b}[job], 1e-12)


def test_rcond_is_lapacks_and_few_digits_warn(caplog):
    a = with_condition(1e13)
    assert bri_cli.invert(a).rcond == pytest.approx(1 / np.linalg.cond(a, 1), rel=0.05)
    assert "digits" in caplog.text
    assert 0.95 < bri_cli.diag(a).rcond * np.linalg.cond(a, 1) < 3


def test_an_inverse_that_overflows_is_refused():
    for job in (bri_cli.invert, bri_cli.diag):
        with pytest.raises(CheckError, match="overflows"):
            job(gaussian(5) * 1e-310)


def test_scale_and_shift():
    a = gaussian(20) / 10
    assert_close(bri_cli.invert(a, scale=-1, shift=1).result, np.linalg.inv(np.eye(20) - a))


@pytest.mark.parametrize("dtype", [float, complex])
def test_cholesky_is_chosen_and_exactly_hermitian(dtype, tile):
    tile(9)
    a = spd(M, dtype=dtype) * np.outer(*[np.logspace(0, 9, M)] * 2)
    a[3, 30] *= 1 + 2e-16
    found = bri_cli.invert(a)
    assert found.method == "cholesky"
    assert np.array_equal(found.result, found.result.conj().T)
    block = bri_cli.block(a, 1, 1, k=2).result
    assert np.array_equal(block, block.conj().T)


@pytest.mark.parametrize("at", [(0, 1), (140, 2), (70, 149), (149, 148)])
def test_one_unsymmetric_entry_rules_cholesky_out(at, tile):
    tile(40)
    a = spd(150)
    a[at] += 1e-13
    assert bri_cli.invert(a).method == "lu"
    with pytest.raises(InputError, match=f"not symmetric at row {min(at)}, column {max(at)}"):
        bri_cli.invert(a, method="cholesky")


def test_an_indefinite_matrix_is_not_for_cholesky(tile):
    tile(9)
    a = FAMILIES["indefinite"]
    assert a.diagonal().min() > 0
    assert bri_cli.invert(a).positive_definite is False
    with pytest.raises(SingularError, match="not positive definite"):
        bri_cli.invert(a, method="cholesky")


@pytest.mark.sampled(4)
@needs_data
@pytest.mark.parametrize("path", sorted(DATA.glob("*.mtx.gz")), ids=lambda path: path.name)
def test_public_matrices(path, tile):
    a = scipy.io.mmread(path).toarray()
    source = save("in.h5", a)
    for k in (1, 3, 8, 16) if len(a) < 500 else (3, 8) if len(a) < 2000 else (8,):
        tile(-(-len(a) // k))
        if path.name.startswith("gent113"):
            with pytest.raises(SingularError):
                bri_cli.invert(source, "out.h5", k=k)
        else:
            bri_cli.invert(source, "out.h5", k=k, force=True)
            assert ratio(a, load("out.h5")) < 30
