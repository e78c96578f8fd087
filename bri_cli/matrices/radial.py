"""Kernels as functions of the distance r = ‖(x − y)/σ‖, evaluated in place."""

import re
from functools import cache

import numpy as np
from numpy.lib.introspect import opt_func_info

from bri_cli.blas import Array

SPARES = 3  # arrays of the entries' shape that evaluating them takes
_SHOWS = 6  # times ε: the error in an entry that is worth a second look
_NEGLIGIBLE = 48  # exp of minus this is 1e-21; smaller entries become 0, since denormals are slow
_STEPS = 2048  # of the table of exp, in a unit
_ORDERS = {"exponential": 1, "matern32": 3, "matern52": 5}


@cache
def _table() -> Array | None:
    """Of exp(−j/_STEPS), on an x86 processor for which NumPy has no vector code for exp. That is 1.6 times slower."""
    target = str(opt_func_info("^exp$", "float64").get("exp", {}).get("dd", {}).get("current"))
    return np.append(np.exp(np.arange(_NEGLIGIBLE * _STEPS) / -_STEPS), 0) if re.search("V3|AVX2", target) else None


def decay(a: Array, factor: float, spares: Array, reaching: float) -> None:
    """a ← exp(−factor·a), where factor·a lies between 0 and `reaching`, but for rounding."""
    table = _table()
    if table is None:
        a *= -factor
        if reaching < _NEGLIGIBLE:
            np.exp(a, out=a)
        else:
            np.greater(a, -_NEGLIGIBLE, out=spares[0])
            np.exp(np.maximum(a, -_NEGLIGIBLE, out=a), out=a)
            a *= spares[0]
        return
    series = spares[0]
    steps = spares[1].view(np.int64)
    a *= factor * _STEPS
    if not reaching < 1e12:
        np.minimum(a, len(table), out=a)
    np.copyto(steps, np.rint(a, out=series), casting="unsafe")
    a -= series
    np.multiply(a, -(_STEPS**-3) / 6, out=series)
    for coefficient in (_STEPS**-2 / 2, -1 / _STEPS):
        series += coefficient
        series *= a
    series += 1
    table.take(steps, out=a, mode="clip")
    a *= series


def evaluate(kind: str, s: Array, factor: float, spares: Array, farthest: float) -> None:
    """s ← k(r), with r² = factor·s and r at most `farthest`."""
    if kind == "rbf":
        return decay(s, factor / 2, spares, farthest * farthest / 2)
    spare = spares[-1]
    np.sqrt(s, out=s)
    if kind == "spherical":  # 1 − 1.5·r + 0.5·r³ = (1 − r)²·(1 + r/2)
        np.minimum(np.multiply(s, factor**0.5, out=s), 1, out=s)
        np.square(np.subtract(1, s, out=spare), out=spare)
        s *= 0.5
        s += 1
        s *= spare
        return
    # With a = √order·r: e^−a times 1, 1 + a, or 1 + a + a²/3.
    order = _ORDERS[kind]
    factor = (order * factor) ** 0.5
    if order > 1:
        if not farthest < 1e100:
            np.minimum(s, 2 * _NEGLIGIBLE / factor, out=s)
        np.multiply(s, factor if order == 3 else factor**2 / 3, out=spare)
        if order == 5:
            spare += factor
            spare *= s
        spare += 1
    decay(s, factor, spares, order**0.5 * farthest)
    if order > 1:
        s *= spare


def close(kind: str, size: Array) -> Array:
    """The −r²/2 above which an error of ε·`size` in it would show in the entry."""
    if kind == "rbf":
        return np.where(size > _SHOWS, -np.log(size / _SHOWS), np.inf)
    if kind == "exponential":
        return np.asarray(-0.5 * np.minimum(size / 8, 2 + np.log1p(size)) ** 2)
    return np.where(size > _SHOWS / 2, -0.5 * (1 + np.log(size * 2 / _SHOWS)) ** 2, np.inf)
