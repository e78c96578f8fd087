"""Blocks, diagonals and solves against LAPACK, from a matrix and from its factor folder."""

import numpy as np
import pytest
import scipy.io
from support import DATA, assert_close, gaussian, needs_data, spd, tridiagonal

import bri_cli
from bri_cli import InputError


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(24))
def test_parts_equal_slices_of_the_inverse(seed, tile):
    rng = np.random.default_rng(seed)
    m = int(rng.integers(2, 45))
    k = int(rng.integers(1, m + 1 if seed % 2 else min(m, 5) + 1))
    tile(rng.integers(1 + m // 7, m + 1))
    a = (spd, gaussian, gaussian)[seed % 3](m, seed, complex if seed % 4 == 0 else float)
    a *= np.outer(*[2.0 ** rng.integers(-5, 5, m)] * 2)
    inverse, b, source = np.linalg.inv(a), -(-m // k), a
    if seed % 5 < 2:
        bri_cli.factor(a, source := "factors")
    spans = [slice(start, start + b) for start in range(0, m, b)]
    for i, j in (rng.integers(0, len(spans), 2), (len(spans) - 1, 0)):
        assert_close(bri_cli.block(source, i, j, k=k).result, inverse[spans[i], spans[j]], scale=inverse)
    assert_close(bri_cli.diag(source).result, inverse.diagonal(), scale=inverse)
    for span, block in zip(spans, bri_cli.diag(source, blocks=True, k=k).result, strict=True):
        assert_close(block, inverse[span, span], scale=inverse)
    rhs = gaussian(m, seed + 1, complex if seed % 7 == 0 else float, columns=int(rng.integers(1, 70)))
    assert_close(bri_cli.solve(source, rhs).result, inverse @ rhs)
    assert_close(bri_cli.solve(source, rhs[:, 0]).result, inverse @ rhs[:, 0])
    assert_close(bri_cli.invert(source).result, inverse)


@pytest.mark.parametrize("make", [gaussian, spd])
def test_parts_on_large_tiles(make, tile):
    tile(300)
    a = make(1100)
    inverse = np.linalg.inv(a)
    assert_close(bri_cli.block(a, 1, 1, k=2).result, inverse[550:, 550:])
    assert_close(bri_cli.diag(a).result, inverse.diagonal())
    assert_close(bri_cli.diag(a, blocks=True, k=3).result[1], inverse[367:734, 367:734])
    assert_close(bri_cli.solve(a, a[:, :700]).result, np.eye(1100, 700))


def test_zero_blocks_and_zero_right_hand_sides(tile):
    tile(4)
    assert np.array_equal(bri_cli.block(np.eye(14)[::-1], 0, 1, k=4).result, np.zeros((4, 4)))
    assert np.array_equal(bri_cli.diag(np.eye(14)[::-1]).result, np.zeros(14))
    assert np.array_equal(bri_cli.solve(tridiagonal(14), np.zeros(14)).result, np.zeros(14))


def test_k_defaults_to_eight_where_it_defines_the_result():
    assert bri_cli.block(gaussian(20), 0, 0).result.shape == (3, 3)
    assert len(bri_cli.diag(gaussian(5), blocks=True).result) == 5


def test_a_bad_right_hand_side_is_named():
    with pytest.raises(InputError, match="has 4 rows and the matrix has 5"):
        bri_cli.solve(gaussian(5), np.ones(4))
    with pytest.raises(InputError, match="NaN at row 2, column 0"):
        bri_cli.solve(gaussian(5), np.array([1, 1, np.nan, 1, 1]))


@pytest.mark.sampled(3)
@needs_data
@pytest.mark.parametrize(
    "path", [p for p in sorted(DATA.glob("*.mtx.gz")) if p.name[:4] not in ("gent", "cryg")], ids=lambda p: p.name
)
def test_public_matrices_read_directly(path, tile):
    a = scipy.io.mmread(path).toarray()
    tile(len(a) // 4)
    inverse, (sign, logdet), b = np.linalg.inv(a), np.linalg.slogdet(a), gaussian(len(a), columns=2)
    bri_cli.factor(path, "factors")
    for source in (path, "factors"):
        found = bri_cli.diag(source)
        tolerance = 1e-14 / found.rcond
        assert_close(found.result, inverse.diagonal(), tolerance, scale=inverse)
        assert_close(bri_cli.solve(source, b).result, np.linalg.solve(a, b), tolerance)
        assert (found.logdet, found.sign) == (pytest.approx(logdet, abs=1e-9 + tolerance), pytest.approx(sign))
