"""The mixed model by the textbook's formulas and by brute force, and data to try it on."""

import numpy as np
import pandas
import scipy.optimize
from support import kernel


def textbook(k, rows, y, x, noise, at_x):
    vi, cross = np.linalg.inv(k[np.ix_(rows, rows)] + np.diag(noise)), k[:, rows]
    c = np.linalg.inv(x.T @ vi @ x)
    beta, p, gap = c @ x.T @ vi @ y, vi - vi @ x @ c @ x.T @ vi, at_x - cross @ vi @ x
    variance = k.diagonal() - (cross @ vi * cross).sum(axis=1) + (gap @ c * gap).sum(axis=1)
    columns = at_x @ beta + cross @ p @ y, cross @ p @ y, variance, (cross @ p * cross).sum(axis=1) / k.diagonal()
    return np.column_stack(columns), beta, np.sqrt(c.diagonal())


def dense_reml(k, y, x, w):
    """Scale, noise and the restricted log-likelihood, by an eigendecomposition."""
    values, vectors = np.linalg.eigh(k * np.sqrt(np.outer(w, w)))
    y, x, free = vectors.T @ (y * w**0.5), vectors.T @ (x * w[:, None] ** 0.5), len(y) - x.shape[1]

    def profile(t):
        d = values + np.exp(t)
        r = y - x @ np.linalg.solve(information := x.T @ (x / d[:, None]), x.T @ (y / d))
        scale, logdet = r @ (r / d) / free, np.log(d).sum() - np.log(w).sum() + np.linalg.slogdet(information)[1]
        return free * (np.log(2 * np.pi * scale) + 1) + logdet, scale

    start = min(np.log(values.mean()) + np.linspace(-13, 13, 53), key=lambda t: profile(t)[0])
    t = scipy.optimize.minimize_scalar(
        lambda t: profile(t)[0], bounds=(start - 0.5, start + 0.5), options={"xatol": 1e-7}
    ).x
    return profile(t)[1], profile(t)[1] * np.exp(t), -profile(t)[0] / 2


def best_likelihood(k, y):
    """The highest restricted log-likelihood at which the covariance is positive definite, by brute force."""
    values, vectors = np.linalg.eigh(k)
    y, x, free = vectors.T @ y, vectors.sum(axis=0), len(y) - 1
    ratios = k.diagonal().mean() * np.logspace(-6, 6, 3000)
    d = values + ratios[ratios > -values[0], None]
    information = (x * x / d).sum(axis=1)
    squares = (y * y / d).sum(axis=1) - (x * y / d).sum(axis=1) ** 2 / information
    return -(free * (np.log(2 * np.pi * squares / free) + 1) + np.log(d).sum(axis=1) + np.log(information)).min() / 2


def simulated(seed):
    rng = np.random.default_rng(seed)
    m, z = int(rng.choice([40, 150, 400])), rng.standard_normal((400, int(rng.choice([20, 1000]))))
    k = [z @ z.T / z.shape[1], kernel(z[:, :2], 1, "exponential"), kernel(z[:, :2], 1, "rbf")][seed % 3][
        :m, :m
    ] * 10.0 ** rng.integers(-3, 4)
    rows, w = rng.integers(m, size=m) if seed % 4 == 0 else np.arange(m), rng.uniform(1, 4, m) ** (seed % 2)
    values, vectors = np.linalg.eigh(k / k.diagonal().mean())
    y = (vectors @ (np.sqrt(np.abs(values)) * rng.standard_normal(m)))[rows] + rng.normal(
        9, 10 ** rng.uniform(-1.3, 0.2) / w**0.5
    )
    return k, rows, pandas.DataFrame({"id": [f"s{i}" for i in rows], "y": y, "w": w, "x": rng.standard_normal(m)})


def awkward(seed):
    """A rough or smooth kernel that may not suit its wave; or genotypes with missing calls, as PLINK relates them."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([30, 100, 250]))
    if seed % 2:
        x = rng.random((n, int(rng.integers(1, 3))))
        kind = rng.choice(["rbf", "rbf", "exponential", "matern52"])
        y = np.sin(rng.uniform(3, 50) * x[:, 0]) + rng.normal(0, 10 ** rng.uniform(-2, 0), n)
        return kernel(x, 10 ** rng.uniform(-1.3, 0), kind), y
    z = rng.binomial(2, 0.3, (n, int(n * rng.uniform(0.4, 1.5)))).astype(float)
    z = (z - z.mean(axis=0)) / 0.65
    y = z @ rng.normal(0, z.shape[1] ** -0.5, z.shape[1]) + rng.normal(0, 10 ** rng.uniform(-1, 0.3), n)
    called = 1.0 * (rng.random(z.shape) > rng.uniform(0.01, 0.08))
    return (z * called) @ (z * called).T / (called @ called.T), y
