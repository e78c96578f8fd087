"""--method cg, against LAPACK."""

import numpy as np
import pandas
import pytest
import scipy.sparse
from support import (
    ALLOWANCE,
    DATA,
    MIB,
    MKL,
    WINE,
    assert_close,
    bordered,
    bri,
    gaussian,
    kernel,
    listing,
    measured,
    needs_data,
    ratio,
    report,
    save,
    spd,
    tridiagonal,
)

import bri_cli
from bri_cli import CheckError, SingularError
from bri_cli.algorithms.iterative import cg
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.methods.gradients import room as gradients

POINTS, UNITS = gaussian(299, columns=4), 10.0 ** np.linspace(-9, 9, 200)
CASES = {
    "well conditioned": spd(200),
    "complex": spd(150, dtype=complex),
    "mixed units": spd(200) * np.outer(UNITS, UNITS),
    "tridiagonal": tridiagonal(70, 2),
    "rough kernel": kernel(POINTS, 2, "exponential"),
    "small ridge": kernel(POINTS, 3, "rbf") + 1e-5 * np.eye(299),
    "bordered": bordered(POINTS),
    "identity": np.eye(40),
    "order 1": np.array([[4.0]]),
    "order 2": bordered(POINTS[:1]),
}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("widest", [20, 1024])
@pytest.mark.parametrize("name", CASES)
def test_every_command(name, widest, tile, monkeypatch):
    tile(64)
    monkeypatch.setattr(gradients, "WIDEST", widest)
    a, k = CASES[name], min(3, len(CASES[name]))
    inverse, b, y = np.linalg.inv(a), -(-len(a) // k), gaussian(len(a), dtype=complex, columns=3)
    y[:, 1] = 0
    found = bri_cli.solve(a, y, method="cg")
    assert_close(found.result, inverse @ y, 1e-8)
    assert (found.method, found.positive_definite) == ("cg", bool(a[0, 0]))
    assert found.details["passes"] > 1
    for row, column in ((0, 0), (k - 1, 0), (0, k - 1)):
        expected = inverse[row * b :, column * b :][:b, :b]
        assert_close(bri_cli.block(a, row, column, k=k, method="cg").result, expected, 1e-8, inverse)
    if widest > 20 or name in ("complex", "bordered"):
        assert ratio(a, bri_cli.invert(a, method="cg").result) < 30
        assert_close(bri_cli.diag(a, method="cg").result, inverse.diagonal(), 1e-8, inverse)
        assert_close(
            bri_cli.diag(a, blocks=True, k=k, method="cg").result[-1],
            inverse[(k - 1) * b :, (k - 1) * b :],
            1e-8,
            inverse,
        )
    assert listing() == []


@pytest.mark.parametrize("shift", [0, 0.5])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_papers_matrix_from_points(dtype, shift):
    found = bri_cli.block(POINTS, 0, 0, k=4, kernel="rbf", sigma=3, gamma=10, shift=shift, method="cg", dtype=dtype)
    expected = np.linalg.inv(bordered(POINTS) + shift * np.eye(300))[:75, :75]
    assert_close(found.result, expected, 1e-8 if dtype == "float64" else 3e-3)


@pytest.mark.parametrize(
    "a", [gaussian(50), spd(50) - 1.1 * np.eye(50), -spd(50), np.cov(gaussian(50, columns=30)), np.diag([1.0, 0, 1])]
)
def test_what_is_not_positive_definite(a):
    with pytest.raises(SingularError, match=r"--ridge|--shift|not symmetric"):
        bri_cli.solve(a, np.zeros(len(a)), "out.h5", method="cg")
    assert listing() == []


def test_no_convergence_ends(monkeypatch):
    monkeypatch.setattr(cg, "_PATIENCE", (100, 100))  # as for a large matrix
    q = np.linalg.qr(gaussian(1500))[0]
    a = (q * np.logspace(-13, 0, 1500)) @ q.T
    with pytest.raises(CheckError, match="does not converge"):
        bri_cli.solve((a + a.T) / 2, np.ones(1500), method="cg", k=40, threads=1)


def test_the_result_is_checked_against_the_matrix(monkeypatch):
    multiply = Operator.multiply

    def spoiled(self, p, out, **how):
        multiply(self, p, out, **how)
        out *= 1 + 1e-5

    monkeypatch.setattr(Operator, "multiply", spoiled)
    with pytest.raises(CheckError, match="against the input"):
        bri_cli.block(spd(60), 0, 1, method="cg")


def test_it_continues_after_its_last_whole_group(monkeypatch):
    monkeypatch.setattr(gradients, "WIDEST", 20)
    whole = bri_cli.diag(save("in.npy", a := spd(100)), method="cg").details["passes"]
    multiply = Operator.multiply

    def interrupted(self, p, out):
        if self.passes > 0.7 * whole:
            raise KeyboardInterrupt
        multiply(self, p, out)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Operator, "multiply", interrupted)
        bri_cli.diag("in.npy", "out.npy", method="cg")
    found = bri_cli.diag("in.npy", "out.npy", method="cg")
    assert found.resumed and found.details["passes"] < 0.6 * whole
    assert_close(np.load("out.npy"), np.linalg.inv(a).diagonal())


def test_the_bound_and_the_plan():
    command = "block", save("x.npy", gaussian(1999, columns=8)), "--kernel", "rbf", "--sigma", 3, "--gamma", 10
    command += "--row", 1, "--col", 2, "--k", 8, "--method", "cg", "-o", "out.h5"
    plan = report(*command, "--dry-run")
    peak, found = measured(*command)
    assert peak <= plan["memory_bytes"] <= found["memory_bound_bytes"]
    assert 110 * MIB <= found["memory_bound_bytes"] - 12 * 250**2 * 8 <= ALLOWANCE
    assert (plan["scratch_bytes"], listing()) == (0, ["out.h5", "x.npy"])
    assert "--method cg" in bri(*command[:-5], 30, "--method", "bri", status=4).stderr


@pytest.mark.parametrize(("kind", "folds"), [("rbf", 4), ("linear", 3), ("matern52", "loo")])
def test_lssvm_gives_the_default_methods_predictions(kind, folds):
    save("data.npy", np.c_[POINTS, np.sin(POINTS[:, 0]) + 5])
    command = (
        "lssvm",
        "data.npy",
        "--gamma",
        "1,20",
        "--kernel",
        kind,
        "--folds",
        folds,
        *["--sigma", 2] * (kind != "linear"),
    )
    default, found = report(*command, "-o", "a.csv"), report(*command, "-o", "b.csv", "--method", "cg")
    assert found["rmse"] == pytest.approx(default["rmse"], 1e-7)
    assert_close(pandas.read_csv("b.csv").score, pandas.read_csv("a.csv").score, 1e-8)


@pytest.mark.wide
@needs_data
def test_lssvm_on_the_phoneme_data():
    command = "lssvm", DATA / "phoneme.csv", "--gamma", 10, "--sigma", 1, "--folds", 3
    report(*command, "-o", "a.csv"), report(*command, "-o", "b.csv", "--method", "cg", "--threads", 1)
    assert pandas.read_csv("a.csv").predicted.equals(pandas.read_csv("b.csv").predicted)


@pytest.mark.parametrize("k", [1, 2, 3, 5, 30])
@pytest.mark.parametrize("ridge", [1e-3, 1e-7])
def test_residuals_that_become_dependent(ridge, k):
    a = kernel(POINTS, 3, "rbf") + ridge * np.eye(299)
    found, inverse = bri_cli.block(a, 0, 0, k=k, method="cg").result, np.linalg.inv(a)
    assert_close(found, inverse[: len(found), : len(found)], 1e-13 / ridge + 1e-9, inverse)


def test_a_flat_spectrum_leaves_no_nystrom_basis():
    for seed in range(30):
        g = np.random.default_rng(seed).standard_normal((300, 600))
        assert_close(bri_cli.solve(a := g @ g.T / 300 + np.eye(300), a[0], method="cg").result, np.eye(300)[0], 1e-7)


def test_a_file_in_one_chunk():
    save("in.h5", a := spd(3000), chunks=(3000, 3000), compression="lzf")
    bri("solve", "in.h5", save("y.npy", a[0]), "x.npy", "--method", "cg", "--k", 30, "--memory", "1G")
    assert_close(np.load("x.npy"), np.eye(3000)[0], 1e-7)


def cloud(layout, m, rng):
    x = rng.uniform(0, 30, (m, 3 if layout == "cube" else 2))
    if layout == "clusters":
        x = x[rng.integers(12, size=m)] + rng.normal(0, 0.2, (m, 2))
    if layout == "repeated":
        x = x[rng.integers(m // 3, size=m)]
    return x[np.argsort(x[:, 0])] + 4e6 if layout == "sorted" else x


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("layout", "kind", "sigma", "expected"),
    [
        ("square", "exponential", 20, "neighbours"),
        ("sorted", "matern32", (3, 6), "neighbours"),
        ("clusters", "exponential", 20, "neighbours"),
        ("repeated", "exponential", 10, "neighbours"),
        ("cube", "spherical", 15, "neighbours"),
        ("square", "rbf", 10, "nystrom"),
    ],
)
def test_the_preconditioner_follows_from_the_data(layout, kind, sigma, expected):
    x, y = cloud(layout, 1800, np.random.default_rng(0)), gaussian(1800, columns=2)
    found = bri_cli.solve(x, y, kernel=kind, sigma=sigma, scale=300, shift=0.3, method="cg")
    assert_close(found.result, np.linalg.solve(300 * kernel(x, sigma, kind) + 0.3 * np.eye(1800), y), 1e-7)
    assert (found.preconditioner, found.passes <= 25) == (expected, True), found.passes


def test_the_neighbours_fit_in_the_bound():
    x = cloud("clusters", 6000, np.random.default_rng(1))
    command = "solve", save("x.npy", x), save("y.npy", x[:, 0]), "out.npy", "--kernel=exponential", "--sigma=20"
    peak, found = measured(*command, "--shift=0.001", "--method=cg", f"--memory={140 + 3 * (WINE + MKL)}M")
    assert found["preconditioner"] == "neighbours" and peak <= found["memory_bound_bytes"]


def hard_matrix(m, rng):
    """Its condition is up to 1e10, with eigenvalues that are spread out, in two clusters, or all but a few large."""
    digits = rng.uniform(0, 10)
    share = [np.linspace(0, 1, m), np.arange(m) % 2, np.arange(m) < 2][rng.integers(3)]
    q = np.linalg.qr(rng.standard_normal((m, m)))[0]
    a = (q * 10.0 ** (-digits * share)) @ q.T
    return (a + a.T) / 2, 10**digits


@pytest.mark.sampled(4)
@pytest.mark.parametrize("first", range(2, 6))
def test_every_column_at_every_small_order(first):
    """The first solution is small beside the others, whose rounding must not reach it."""
    for m in range(first, 201, 4):
        rng = np.random.default_rng(m)
        a, condition = hard_matrix(m, rng)
        x = rng.standard_normal(m)
        b = np.c_[a @ x, x, 1e-9 * a[0], np.ones(m)]
        found, expected = bri_cli.solve(a, b, method="cg", threads=1).result, np.linalg.solve(a, b)
        errors = np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0)
        assert errors.max() <= 1e-8 + 1e-14 * condition, (m, condition)


@pytest.mark.parametrize("seed", range(9))
def test_mixed_units_are_right_or_warned_of(seed):
    rng = np.random.default_rng(seed)
    m = int(rng.choice([30, 300, 700]))
    units = 10.0 ** np.linspace(-(reach := rng.uniform(1, 8)), reach, m)
    a = [np.eye(m), tridiagonal(m), spd(m, seed)][seed % 3] * np.outer(units, units)
    x = np.c_[np.ones(m), rng.standard_normal(m) / units]
    found = bri_cli.solve(a, a @ x, method="cg")
    errors = np.linalg.norm(found.result - x, axis=0) / np.linalg.norm(x, axis=0)
    assert errors[1] < 1e-8
    assert errors[0] < 1e-6 or (seed % 3 == 2 and "like units" in found.warnings[0])


def test_the_dry_run_counts_a_decoded_copy():
    scipy.sparse.save_npz("a.npz", scipy.sparse.eye_array(1400, format="csr"))
    assert bri_cli.solve("a.npz", np.ones(1400), method="cg", dry_run=True).scratch_bytes == 8 * 1400**2
