"""Every algorithm, in patches of every shape, against LAPACK."""

import numpy as np
import pytest
from support import assert_close, gaussian, kriging, ratio, spd

import bri_cli
from bri_cli.methods.common import tiling
from bri_cli.runtime.blocking import Blocking


def check_all(a, rng, **options):
    m, inverse = len(a), np.linalg.inv(a)
    k = int(rng.integers(1, 5))
    b, (i, j) = -(-m // k), rng.integers(0, k, 2)
    assert ratio(a, bri_cli.invert(a, **options).result) < 30
    assert_close(bri_cli.diag(a, **options).result, inverse.diagonal(), scale=inverse)
    assert_close(bri_cli.diag(a, blocks=True, k=k, **options).result[i], inverse[i * b :, i * b :][:b, :b])
    assert_close(bri_cli.block(a, i, j, k=k, **options).result, inverse[i * b :, j * b :][:b, :b], scale=inverse)
    rhs = gaussian(m, 1, columns=int(rng.integers(1, 40)))
    assert_close(bri_cli.solve(a, rhs, **options).result, inverse @ rhs)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(18))
def test_any_memory_and_threads(seed, tile, resident):
    rng = np.random.default_rng(seed)
    m, n = int(rng.integers(25, 60)), int(rng.integers(3, 10))
    tile(-(-m // n))
    resident(int(rng.choice([4, 2 * n, n * n // 2, n * n, 3 * n * n])), checkpoint=0 if seed % 4 == 0 else None)
    a = (gaussian, spd, kriging)[seed % 3](m, seed)
    check_all(np.asfortranarray(a) if seed % 2 else a, rng, threads=int(rng.integers(1, 6)))


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(18))
def test_any_blocking(seed, tile, resident, monkeypatch):
    """Also those of a cluster, and those that a job with more memory left behind."""
    rng = np.random.default_rng(seed)
    sizes, (shared, left, tournament) = rng.integers(1, 5, 5).tolist(), (rng.random(3) < 0.5).tolist()
    blocking = Blocking(*sizes, shared=shared, left_looking=shared and left, tournament=tournament)
    monkeypatch.setattr(tiling, "_shared", lambda *_: blocking)
    tile(7)
    resident(int(rng.integers(4, 40)))
    a = (gaussian, spd)[seed % 2](45, seed, complex if seed % 3 == 0 else float)
    check_all(a * (np.abs(np.arange(45)[:, None] - np.arange(45)) < (99 if seed % 5 else 12)), rng)
