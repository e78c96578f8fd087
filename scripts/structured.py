"""Suites of the benchmark for matrices with structure."""

from measure import MIB, PEERS, report, table, timed
from pairs import bri, compare, python

_MESH = """
import scipy.sparse as sp
line = matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=({side}, {side}))
for _ in range({dimensions} - 1):
    matrix = sp.kronsum(matrix, line)
order = rng.permutation(matrix.shape[0])
sp.save_npz('mesh.npz', sp.csr_array(matrix + 0.01 * sp.eye_array(len(order)))[order][:, order])
np.save('rhs.npy', rng.standard_normal(len(order)))
"""


def _mesh(side, dimensions):
    """The Laplacian of a mesh plus 0.01, with its rows in random order."""
    python(_MESH.format(side=side, dimensions=dimensions))


def sparse(args):
    """With --cholmod, also against CHOLMOD."""
    for name, side, dimensions, targets in (("1,000²", 1000, 2, (0.8, 1.2)), ("40³", 40, 3, (0.35, 0.6))):
        _mesh(side, dimensions)
        solve = bri("solve", "mesh.npz", "rhs.npy", "out.npy", "--memory", "768M")
        diag = bri("diag", "mesh.npz", "-o", "out.npy", "--memory", "768M")
        pairs = [
            (f"solve {name} / splu", solve, [*PEERS, "splu"], targets[0]),
            (f"diag {name} / one solve by splu", diag, [*PEERS, "splu"], targets[1]),
        ]
        if args.cholmod:
            pairs.append((f"solve {name} / CHOLMOD", solve, [args.cholmod, *PEERS[1:], "cholmod"], ""))
        compare(pairs, args.rounds)


def sparse_large(args):
    _mesh(2000, 2)
    found = report("diag", "mesh.npz", "-o", "out.npy", "--memory", "2G")
    row = f"{found['seconds']:.0f}", f"{found['peak_rss_bytes'] / MIB:,.0f}", f"{found['residual']:.0e}"
    table(["diag 2,000²: seconds", "Peak MiB", "Residual"], [row])


_FIELD = """
# A Gaussian field with the covariance exp(−r/{sigma}), as a sum of random waves, and noise of variance 0.1.
waves = rng.standard_normal((4000, 2)) / np.abs(rng.standard_normal((4000, 1))) / {sigma}
phases = rng.uniform(0, 2 * np.pi, 4000)
x = rng.uniform(0, {side}, ({count}, 2))
y = np.concatenate([np.cos(part @ waves.T + phases).sum(axis=1) for part in np.array_split(x, 1 + len(x) // 2000)])
y = y / 2000**0.5 + rng.normal(0, 0.1**0.5, len(x))
"""
_SAVED = "np.save('x.npy', x); np.save('y.npy', y)"
_WITH_GAPS = """
centres = rng.uniform(0, x.max(), (25, 2))
order = np.argsort(np.linalg.norm(x[:, None] - centres, axis=2).min(axis=1))
order[len(x) // 7 :] = rng.permutation(order[len(x) // 7 :])
held, kept = np.split(order, [2 * len(x) // 7])
np.save('at', x[held]); np.save('truth', y[held]); np.save('x', x[kept]); np.save('y', y[kept])
"""
_SCORES = """
mean, variance = np.load('{name}')[:, [0, -1]].T
errors = np.load('truth.npy') - mean
print(f'{{np.mean(errors**2) ** 0.5:.4f}} {{np.mean(errors**2 < 1.96**2 * variance):.1%}}')
"""
_HERD = """
n, markers = 100000, 5000
with open('herd.bed', 'wb') as bed:
    bed.write(bytes([108, 27, 1]))
    for p in rng.uniform(0.05, 0.95, markers):
        codes = rng.choice(4, n, p=np.array([p * p, 0.01, 2 * p * (1 - p), (1 - p) ** 2]) / 1.01).astype(np.uint8)
        bed.write(sum(codes[i::4] << 2 * i for i in range(4)).tobytes())
open('herd.bim', 'w').writelines(f'1 snp{j} 0 {j + 1} A G\\n' for j in range(markers))
open('herd.fam', 'w').writelines(f'0 cow{i} 0 0 2 -9\\n' for i in range(n))
np.save('y.npy', rng.standard_normal(n))
"""
_EXPONENTIAL = "--kernel", "exponential"
_APPROXIMATE = (
    *("predict", "x.npy", "y.npy", "ours.npy", *_EXPONENTIAL, "--at", "at.npy"),
    *("--fit", "sigma", "--variance", "--also", "total_variance", "--approximate", "--memory", "1G"),
)


def fitting(args):
    predict = "predict", "x.npy", "y.npy", "out.csv", *_EXPONENTIAL
    given = *predict, "--sigma", 5, "--noise", 0.1
    python(_FIELD.format(sigma=5, side=50, count=5000) + _SAVED)
    compare([("--fit sigma, 5,000 points / --noise", bri(*predict, "--fit", "sigma"), bri(*given), 20)], args.rounds)
    print(f"{report(*predict, '--fit', 'sigma')['factorizations']} factorizations\n")
    python(_FIELD.format(sigma=5, side=50, count=10000) + _SAVED)
    compare([("--folds loo, 10,000 records / without", bri(*given, "--folds", "loo"), bri(*given), 2.5)], args.rounds)


def genotypes(args):
    python(_HERD)
    options = "--kernel", "genomic", "--shift", 1, "--method", "cg", "--memory", "1G", "--match", "position"
    ours = bri("solve", "herd.bed", "y.npy", "x.npy", *options)
    compare([("solve, 100,000 × 5,000 / decoding and ZᵀZ", ours, [*PEERS, "markers"], 2)], args.rounds)
    residual = float(timed([*PEERS, "markers", "check"]).printed)
    table(["Figure", "Measured", "Target"], [("largest residual, by NumPy", f"{residual:.0e}", 1e-7)])


def approximate(args):
    """100,000 records, and 40,000 held out: half in 25 large gaps, and half scattered. It needs gpboost."""
    python(_FIELD.format(sigma=20, side=187, count=140000) + _WITH_GAPS)
    compare([("--approximate / GPBoost", bri(*_APPROXIMATE), [*PEERS, "gpboost"], 1)], args.rounds)
    rows = [(name, *python(_SCORES.format(name=name)).split()) for name in ("ours.npy", "theirs.npy")]
    table(["Run", "RMSE", "Inside the 95% intervals"], rows)


def approximate_large(args):
    """The same with ten times the area and the points, and no peer."""
    python(_FIELD.format(sigma=20, side=592, count=1400000) + _WITH_GAPS)
    found = report(*_APPROXIMATE)
    figures = f"{found['seconds']:.0f}", f"{found['peak_rss_bytes'] / MIB:,.0f}", f"{found['variance_error']:.1%}"
    scores = python(_SCORES.format(name="ours.npy")).split()
    table(["Seconds", "Peak MiB", "Error of the variances", "RMSE", "Inside the 95% intervals"], [(*figures, *scores)])


SUITES = sparse, sparse_large, fitting, genotypes, approximate, approximate_large
