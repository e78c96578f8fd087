"""No result without a correct digit, and a word where the digits may mean nothing."""

import numpy as np
import pytest
import scipy.linalg
from support import assert_close, bordered, gaussian, kernel, save, spd, tridiagonal

import bri_cli
from bri_cli import BriError, CheckError, verify


def foster(m, growth):
    h = growth / m
    a = np.eye(m) * (1 - h / 2) - h * np.tril(np.ones((m, m)), -1)
    a[:, 0], a[0, 0], a[:, -1], a[-1, -1] = -h / 2, 1, -1 / 6, 5 / 6 - h / 2
    return a


@pytest.mark.parametrize("growth", [5, 12, 15, 18, 21, 30])
def test_growing_pivots_are_refused_or_leave_the_promised_digits(growth, caplog):
    a, x = foster(600, growth), gaussian(600)[0]
    for compute, expected in (
        (lambda: bri_cli.solve(a, a @ x, dtype="float32"), x),
        (lambda: bri_cli.diag(a, dtype="float32"), np.diag(np.linalg.inv(a))),
        (lambda: bri_cli.invert(a, dtype="float32"), np.linalg.inv(a)),
    ):
        caplog.clear()
        try:
            assert_close(compute().result, expected, 0.1 if caplog.text else 0.01)
        except CheckError:
            assert growth > 5


def stored(inverse, form):
    return save("n.npy", inverse.astype(form)) if "%" not in form else np.savetxt("n.txt", inverse, form) or "n.txt"


@pytest.mark.sampled(2)
@pytest.mark.parametrize("form", ["f8", "f4", "%g", "%.6f", "%.10e"])
@pytest.mark.parametrize("a", [spd(300), gaussian(300) / 17 + 2 * np.eye(300), (np.eye(300) + 1) / 2])
def test_verify_holds_an_inverse_to_its_stored_precision(a, form):
    inverse, off = np.linalg.inv(a), {"f8": 1e-8, "%.10e": 1e-6}.get(form, 1e-2)
    assert verify(save("a.npy", a), stored(inverse, form)).rcond > 1e-4
    one = inverse.copy()
    one[7, 9] += 10 * off
    for wrong in (np.linalg.inv(a + off * np.eye(300)), inverse * (1 + off), inverse * (np.arange(300) > 0), one):
        with pytest.raises(CheckError, match="not an accurate inverse"):
            verify("a.npy", stored(wrong, form))


UNITS = 10.0 ** np.linspace(-6, 6, 100)
HARD = {
    "vandermonde": np.vander(np.arange(1.0, 15)),
    "bidiagonal": np.eye(48) + 3 * np.eye(48, k=1),
    "hilbert": scipy.linalg.hilbert(10),
    "small hilbert": scipy.linalg.hilbert(5),
    "pascal": scipy.linalg.pascal(12).astype(float),
    "gaussian": gaussian(300),
    "complex": gaussian(60, dtype=complex),
    "units": spd(100) * np.outer(UNITS, UNITS),
    "row units": gaussian(100) * UNITS[:, None],
    "tridiagonal": tridiagonal(200, 2),
    "kernel": kernel(gaussian(300, columns=3), 2, "rbf") + 1e-2 * np.eye(300),
    "bordered": bordered(gaussian(200, columns=3)),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", HARD)
def test_verify_accepts_what_invert_publishes(name):
    a, published = HARD[name], 0
    single = "complex64" if a.dtype.kind == "c" else "float32"
    for out, options in (
        ("n.npy", {}),
        ("n.npy", {"dtype": single}),
        ("n.csv", {"dtype": single}),
        ("n.h5", {"method": "bri", "k": 3, "threads": 1}),
        ("n.npy", {"method": "cg", "threads": 1}),
    ):
        try:
            bri_cli.invert(save("a.npy", a), out, force=True, **options)
        except BriError as error:
            assert "further off than rounding" not in str(error)
            continue
        published += verify("a.npy", out).residual >= 0
    assert published


def test_rounding_comes_last():
    a, y = spd(20), gaussian(20)[0]
    assert_close(bri_cli.solve(a * 1e-20, y * 1e-50, dtype="float32").result, np.linalg.solve(a, y) * 1e-30, 1e-5)
    assert_close(
        bri_cli.invert(np.eye(20) - 1e-7 * a, scale=-1, shift=1, dtype="float32").result, 1e7 * np.linalg.inv(a), 1e-5
    )
    for matrix, rhs, method in (
        (a, y * 1e-50, "auto"),
        (a, y * 1e-42, "cg"),
        (a * 1e-42, y * 1e-42, "auto"),
        (a * 1e30, y * 1e-12, "lu"),
    ):
        with pytest.raises(BriError, match="underflow"):
            bri_cli.solve(matrix, rhs, dtype="float32", method=method)


def test_a_symmetric_matrix_that_is_not_positive_definite(caplog):
    assert bri_cli.invert(bordered(gaussian(30, columns=2))).positive_definite is False
    assert (bri_cli.invert(gaussian(30)).positive_definite, caplog.text) == (None, "")
    assert bri_cli.diag(spd(30) - 1.2 * np.eye(30)).positive_definite is False
    assert "not positive definite" in caplog.text


@pytest.mark.parametrize("form", ["%.3f", "%.4f", "%.6f", "%.4g", "%g", "%.3e"])
def test_singular_but_for_its_printed_digits(form, caplog):
    g = gaussian(40, columns=200)
    np.savetxt("in.txt", np.cov(g), form)
    bri_cli.invert("in.txt")
    assert not caplog.text
    np.savetxt("in.txt", np.cov(g - g.mean(axis=0)), form)
    bri_cli.invert("in.txt")
    assert "singular but for its rounding" in caplog.text


def test_an_accurate_recursion_gets_no_warning_for_its_residual(caplog):
    a = bordered(gaussian(599, columns=8))
    assert_close(bri_cli.invert(a, method="bri-paper", k=4, threads=1).result, np.linalg.inv(a), 1e-6)
    assert not caplog.text
