import numpy as np
import pytest
from support import assert_close, gaussian, spd

from bri_cli import blas

pytestmark = pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])


def op(a, name):
    return a if name == "N" else a.conj().T


@pytest.mark.parametrize("ops", ["NN", "NC", "CN", "CC"])
def test_gemm_on_strided_views(dtype, ops):
    big = gaussian(20, dtype=dtype)
    for rows in range(1, 6):
        a = big[:rows, :7] if ops[0] == "N" else big[:7, :rows]
        b, c = big[8:15, 3:6] if ops[1] == "N" else big[8:11, 3:10], gaussian(9, 1, dtype)[2 : 2 + rows, 1:4]
        kept, product = 2 * c, op(a, ops[0]) @ op(b, ops[1])
        blas.gemm(c, a, b, -1, 2, ops)
        assert_close(c, kept - product, 1e-5)
        c[...] = np.nan
        blas.gemm(c, a, b, 1, 0, ops)
        assert_close(c, product, 1e-5)


@pytest.mark.parametrize("side", "LR")
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("name", "NC")
def test_trsm(dtype, side, lower, name):
    t, b = spd(6, dtype=dtype), gaussian(6, 1, dtype)
    inverse = np.linalg.inv(op(np.tril(t) if lower else np.triu(t), name))
    expected = inverse @ b if side == "L" else b @ inverse
    blas.trsm(b, t, side, lower, name)
    assert_close(b, expected, 1e-5)


def test_factorizations(dtype):
    a = spd(7, dtype=dtype)
    u = a.copy()
    assert blas.potrf(u) == 0
    assert_close(np.triu(u), np.linalg.cholesky(a).conj().T, 1e-5)
    g, x = gaussian(7, dtype=dtype), np.eye(7, dtype=dtype)
    swaps, zero_pivot = blas.getrf(lu := g.copy())
    blas.getrs(x, lu, swaps)
    assert not zero_pivot
    assert_close(x, np.linalg.inv(g), 1e-4)
    assert 0.99 < blas.gecon(lu, np.linalg.norm(g, np.inf)) * np.linalg.cond(g, np.inf) < 5


def test_a_column_major_operand_is_refused(dtype):
    a = gaussian(4, dtype=dtype)
    with pytest.raises(ValueError, match="row-major"):
        blas.product(a.T, a)
