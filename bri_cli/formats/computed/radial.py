"""Kernels as functions of the distance r = ‖(x − y)/σ‖, evaluated in place."""

import numpy as np

from bri_cli.blas import Array

_SHOWS = 6  # times ε: the error in an entry that is worth a second look
_NEGLIGIBLE = 230.0  # exp of minus this is 1e-100; smaller entries become 0, since denormals are slow
_FLOOR = np.exp(np.full(8, -_NEGLIGIBLE))[0]
_ORDERS = {"exponential": 1, "matern32": 3, "matern52": 5}


def decay(e: Array, *, reaching: float) -> None:
    """e ← exp(e), where e is at least −`reaching`."""
    if reaching < _NEGLIGIBLE:
        np.exp(e, out=e)
    else:
        np.exp(np.maximum(e, -_NEGLIGIBLE, out=e), out=e)
        e -= _FLOOR


def evaluate(kind: str, s: Array, factor: float, spare: Array, farthest: float) -> None:
    """s ← k(r), with r² = factor·s and r at most `farthest`. `spare` has the shape of s."""
    if kind == "rbf":
        s *= -factor / 2
        return decay(s, reaching=farthest * farthest / 2)
    np.sqrt(s, out=s)
    if kind == "spherical":  # 1 − 1.5·r + 0.5·r³ = (1 − r)²·(1 + r/2)
        np.minimum(np.multiply(s, factor**0.5, out=s), 1, out=s)
        np.square(np.subtract(1, s, out=spare), out=spare)
        s *= 0.5
        s += 1
        s *= spare
        return
    # With a = √order·r: e^−a times 1, 1 + a, or 1 + a + a²/3.
    s *= -(((order := _ORDERS[kind]) * factor) ** 0.5)
    if order > 1 and not farthest < 1e100:
        np.maximum(s, -_NEGLIGIBLE, out=s)
    if order == 3:
        np.subtract(1, s, out=spare)
    elif order == 5:
        np.multiply(s, 1 / 3, out=spare)
        spare -= 1
        spare *= s
        spare += 1
    decay(s, reaching=order**0.5 * farthest)
    if order > 1:
        s *= spare


def close(kind: str, size: Array) -> Array:
    """The −r²/2 above which an error of ε·`size` in it would show in the entry."""
    if kind == "rbf":
        return np.where(size > _SHOWS, -np.log(size / _SHOWS), np.inf)
    if kind == "exponential":
        return np.asarray(-0.5 * np.minimum(size / 8, 2 + np.log1p(size)) ** 2)
    return np.where(size > _SHOWS / 2, -0.5 * (1 + np.log(size * 2 / _SHOWS)) ** 2, np.inf)
