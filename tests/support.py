"""Test matrices, LAPACK's acceptance ratio, and the real command."""

import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import forked
import h5py
import numpy as np
import pytest
from threadpoolctl import threadpool_info

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
WINDOWS = sys.platform == "win32"
BIN = Path(sysconfig.get_path("scripts"))
BRI = str(BIN / "bri")
MIB = 1 << 20
WINE = 34 * WINDOWS  # MiB: Wine loads libraries whole, so the interpreter is that much larger before bri starts
MKL = 22 * any(pool["internal_api"] == "mkl" for pool in threadpool_info())  # MiB: it is larger than OpenBLAS
ALLOWANCE = (110 + WINE) * MIB  # what the bound of --k grants beyond its blocks, at most
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the folder of public matrices is absent")


def posix_only(what):
    return pytest.mark.skipif(WINDOWS, reason=f"Windows lacks {what}")


def gaussian(m, seed=0, dtype=float, columns=None):
    rng, shape = np.random.default_rng(seed), (m, columns or m)
    a = rng.standard_normal(shape)
    return (a + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else a).astype(dtype)


def spd(m, seed=0, dtype=float):
    g = gaussian(m, seed, dtype)
    a = g @ g.conj().T / m + np.eye(m, dtype=dtype)
    return (a + a.conj().T) / 2


def kriging(m, seed=0):
    """Ordinary kriging with a variogram: zeros on the diagonal, and a border of ones."""
    points, a = gaussian(m - 1, seed, columns=2), np.ones((m, m))
    a[:-1, :-1], a[-1, -1] = 50 * -np.expm1(-np.linalg.norm(points[:, None] - points, axis=2)), 0
    return a


def tridiagonal(m, diagonal=2.5):
    return diagonal * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1)


def rbf(points, sigma):
    return np.exp(-((points[:, None] - points[None]) ** 2).sum(axis=2) / (2 * sigma**2))


def kernel(points, sigma, kind):
    r = np.sqrt((((points[:, None] - points[None]) / sigma) ** 2).sum(axis=2))
    a = r * {"matern32": 3, "matern52": 5}.get(kind, 1) ** 0.5
    shapes = {"exponential": 1, "matern32": 1 + a, "matern52": 1 + a + a * a / 3}
    if kind == "spherical":
        return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)
    return np.exp(-r * r / 2) if kind == "rbf" else shapes[kind] * np.exp(-a)


def bordered(points, sigma=3.0, gamma=10.0):
    n = len(points)
    a = np.ones((n + 1, n + 1))
    a[0, 0] = 0
    a[1:, 1:] = rbf(points, sigma) + np.eye(n) / gamma
    return a


def ratio(a, inverse):
    """‖I − N·M‖₁ / (m·‖M‖₁·‖N‖₁·u), which LAPACK's tests require to be under 30."""
    wide = np.result_type(inverse, float)
    residual = np.linalg.norm(np.eye(len(a)) - inverse.astype(wide) @ a, 1)
    norms = np.linalg.norm(a.astype(wide), 1) * np.linalg.norm(inverse.astype(wide), 1)
    return residual / norms / len(a) / (float(np.finfo(inverse.dtype).eps) / 2)


def assert_close(found, expected, tolerance=1e-9, scale=None):
    assert np.shape(found) == np.shape(expected)
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected if scale is None else scale).max()


def save(path, array, name="matrix", **options):
    if str(path).endswith(".npy"):
        np.save(path, array)
    else:
        with h5py.File(path, "a") as file:
            file.create_dataset(name, data=array, **options)
    return str(path)


def load(path, name="inverse"):
    with h5py.File(path) as file:
        return file[name].asstr()[...].tolist() if name.endswith("labels") else file[name][...]


def bri(*args, status=0, **options):
    """The installed command where the start of the process matters, as it does to memory; else its `main`."""
    if options or {"--dry-run", "--memory", "memcheck"} & set(args) or "BRI_DROP_CACHE" in os.environ:
        done = subprocess.run([BRI, *map(str, args)], capture_output=True, text=True, **options)
    else:
        done = forked.run("from bri_cli.cli.main import main; main()", *args)
    assert "Traceback" not in done.stderr, done.stderr
    assert status in (None, done.returncode), done.stderr
    return done


def report(*args):
    return json.loads(bri(*args, "--json").stdout)


_MEASURE = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:])
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""
_MEASURE_WINDOWS = """
import atexit, sys, psutil
from bri_cli.cli.main import main
atexit.register(lambda: print(psutil.Process().memory_info().peak_wset))
del sys.argv[1]
main()
"""


def measured(*args, status=0):
    """Peak RSS as the kernel tells a parent, and the report. A small parent, because its own peak carries over."""
    done = subprocess.run(
        [sys.executable, "-P", "-c", _MEASURE_WINDOWS if WINDOWS else _MEASURE, BRI, *map(str, args), "--json"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == status, done.stderr
    *printed, peak = done.stdout.splitlines()
    return int(peak), json.loads(printed[0]) if printed else done.stderr


def listing(folder="."):
    return sorted(os.listdir(folder))
