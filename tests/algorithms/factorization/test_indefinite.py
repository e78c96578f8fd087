"""Symmetric indefinite matrices, against LAPACK in the user's own units."""

import numpy as np
import pytest
from support import assert_close, gaussian, kriging, ratio

import bri_cli


def hermitian(kind, m, rng, dtype):
    a, part = gaussian(m, rng.integers(1000), dtype), int(rng.integers(1, m // 2))
    tiny = 10 ** -rng.uniform(3, 14)
    if kind == "saddle":
        a[part:, part:] = a[part:] @ a[part:].conj().T * 10 ** rng.uniform(-6, 3)
        a[:part, :part] = 0
    elif kind == "mixed units":
        a *= np.outer(*[10 ** rng.uniform(-8, 8, m)] * 2)
    elif kind == "kriging":
        return kriging(m, part)
    else:
        a[:part, :part] *= tiny
        if kind == "tiny positive diagonal":
            np.fill_diagonal(a, np.where(np.arange(m) < part, tiny, 1))
    return (a + a.conj().T) / 2


@pytest.mark.parametrize("kind", ["tiny diagonal", "tiny positive diagonal", "saddle", "mixed units", "kriging"])
def test_lapacks_ratio_and_determinant(kind, tile):
    methods = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        a = hermitian(kind, m := int(rng.integers(8, 50)), rng, complex if seed % 4 == 0 else float)
        tile(rng.integers(m // 3, m + 1))
        found, (sign, logdet) = bri_cli.invert(a, threads=1), np.linalg.slogdet(a)
        assert ratio(a, found.result) < 30
        assert (found.sign, found.logdet) == (pytest.approx(sign), pytest.approx(logdet, abs=1e-6))
        assert found.positive_definite is False
        assert found.method == "lu" or np.array_equal(found.result, found.result.conj().T)
        if kind.startswith("tiny"):
            assert_close(bri_cli.diag(a, threads=1).result, np.linalg.inv(a).diagonal(), 1e-11)
        methods.append(found.method)
    assert methods.count("ldl") >= 3


def test_lu_keeps_a_symmetric_inverse_symmetric(tile):
    tile(8)
    a = np.kron([[0, 1], [1, 0]], gaussian(20) + gaussian(20).T)
    found = bri_cli.invert(a)
    assert found.method == "lu" and np.array_equal(found.result, found.result.T)
    assert_close(found.result, np.linalg.inv(a))
