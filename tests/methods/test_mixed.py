"""--method mixed, against LAPACK."""

import logging

import forked
import numpy as np
import pytest
from strikes import interrupted
from support import assert_close, gaussian, kernel, kriging, listing, report, save, spd

import bri_cli


def backward_error(a, x, y):
    return np.max(np.abs(y - a @ x).max(axis=0) / np.abs(x).max(axis=0)) / np.linalg.norm(a, np.inf)


def conditioned(kind, power, m=120):
    dtype, sizes = complex if kind == "complex" else float, np.logspace(0, -power, m)
    u, v = (np.linalg.qr(gaussian(m, seed + power, dtype))[0] for seed in (0, 50))
    a = (u * sizes * (-1) ** (np.arange(m) * (kind == "indefinite"))) @ (u if "definite" in kind else v).conj().T
    return (a + a.T) / 2 if "definite" in kind else a


@pytest.mark.parametrize("power", range(0, 15, 2))
@pytest.mark.parametrize("kind", ["general", "definite", "indefinite", "complex"])
def test_any_condition(kind, power, tile):
    tile(32)
    a, y = conditioned(kind, power), gaussian(120, 3, columns=2)
    found = bri_cli.solve(a, y, method="mixed")
    assert backward_error(a, found.result, y) < 1e-15
    assert power in (6, 8) or (found.method == "mixed") == (power < 6)
    assert (found.logdet is None) == (found.method == "mixed") and listing() == []


@pytest.mark.parametrize("size", [1e-250, 1e-42, 1e42, 1e250])
@pytest.mark.parametrize("make", [gaussian, spd, kriging])
def test_beyond_the_range_of_single_precision(make, size):
    a, y = make(40), gaussian(40)[0] * size**0.5
    assert_close(bri_cli.solve(a * size, y, method="mixed").result, np.linalg.solve(a, y) / size, 1e-10)


def test_a_computed_matrix_and_a_complex_right_hand_side(tile):
    tile(50)
    x, y = gaussian(170, columns=2), gaussian(170, 1, complex, 3)
    found = bri_cli.solve(x, y, kernel="matern32", sigma=1, shift=0.1, method="mixed")
    assert (
        found.method == "mixed"
        and backward_error(kernel(x, 1, "matern32") + 0.1 * np.eye(170), found.result, y) < 1e-15
    )


def test_a_singular_matrix_with_a_consistent_right_hand_side():
    a = gaussian(30, columns=29) @ gaussian(29, 1, columns=30)
    with pytest.raises(bri_cli.SingularError):
        bri_cli.solve(a, a[:, 0], method="mixed")


@pytest.mark.parametrize("share", [0.2, 0.6, 0.85])
def test_it_resumes_on_either_side_of_going_over(share, tile):
    tile(20)
    a, y = conditioned("general", 11), gaussian(120)[0]
    interrupted(
        share, *(command := ("solve", save("in.npy", a), save("y.npy", y), "out.npy", "--method=mixed")), out="out.npy"
    )
    found = report(*command)
    assert (found["resumed"], found["method"]) == (True, "lu") and not any("damaged" in x for x in found["warnings"])
    assert backward_error(a, np.load("out.npy"), y) < 1e-15


def test_the_dry_run_of_a_long_solve_mentions_it(caplog):
    caplog.set_level(logging.INFO, "bri")
    a, y = np.broadcast_to(1.0, (60_000, 60_000)), np.ones(60_000)
    for method in ("auto", "mixed"):
        bri_cli.solve(a, y, dry_run=True, memory="2G", method=method)
    assert caplog.text.count("--method mixed") == 1


@pytest.mark.parametrize(("m", "memory"), [(12_000, "500M"), (20_000, "1G"), (30_000, "2G")])
def test_it_takes_half_the_scratch(m, memory):
    """In a process of its own, since what this one holds would count against the memory."""
    code = f"""
import numpy as np, bri_cli
a, y = np.broadcast_to(np.arange({m}, dtype=float), ({m}, {m})), np.ones({m})
for method in ("auto", "mixed"):
    print(bri_cli.solve(a, y, dry_run=True, memory="{memory}", threads=2, method=method).scratch_bytes)
"""
    done = forked.run(code)
    assert done.returncode == 0, done.stderr
    double, single = map(int, done.stdout.split())
    assert single < 0.55 * double
