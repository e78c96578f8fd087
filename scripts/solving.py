"""Suites of the benchmark for solving and predicting: mixed precision, kernels without disk, Inverse, predict."""

from measure import MIB, PEERS, rate, report, spread, table, timed
from pairs import RBF, as_before, bri, compare, python

_BACKWARD_ERROR = """
import h5py; a, y, x = h5py.File('general.h5')['matrix'][...], np.load('rhs.npy'), np.load('x.npy')
print(abs(y - a @ x).max() / abs(x).max() / np.linalg.norm(a, np.inf))
"""
_CHECK_ROWS = """
x, y, a = map(np.load, ('x.npy', 'y.npy', 'out.npy'))
squares = lambda i: ((x - x[i]) ** 2).sum(axis=1)
print(max(abs({row} @ a + {shift} * a[i] - y[i]) for i in rng.choice(len(x), 200, replace=False)) / abs(y).max())
"""
_APPLY = """
import time, bri_cli, scipy.linalg
a, y = rng.standard_normal((6000, 6000)), rng.standard_normal(6000)
factors = scipy.linalg.lu_factor(a)
def seconds(call):
    time.sleep(0.3)  # until the other's threads are at rest
    began = time.perf_counter()
    for _ in range(10):
        call()
    return time.perf_counter() - began
with bri_cli.Inverse(a, memory='2G') as n:
    for _ in range(9):
        print(seconds(lambda: n @ y) / seconds(lambda: scipy.linalg.lu_solve(factors, y, check_finite=False)))
"""
PLANE = "--kernel", "exponential", "--sigma", 20, "--shift", 0.001


def mixed(args):
    report("generate", "general.h5", "--m", args.m, "--force")
    python(f"np.save('rhs.npy', rng.standard_normal({args.m}))")
    solve, peer = (
        ("solve", "general.h5", "rhs.npy", "x.npy", "--method", "mixed"),
        [*PEERS, "solve", "general.h5", "out.h5"],
    )
    cases = ("--memory", "2G", 0.7), ("--k", 8, 0.9)
    compare(
        [(f"mixed {flag} {x} / numpy.linalg.solve", bri(*solve, flag, x), peer, aim) for flag, x, aim in cases],
        args.rounds,
    )
    table(["Figure", "Measured", "Target"], [("backward error", f"{float(python(_BACKWARD_ERROR)):.1e}", 1e-15)])


def mixed_large(args):
    report("generate", "general.h5", "--m", args.large, "--force")
    python(f"np.save('rhs.npy', rng.standard_normal({args.large}))")
    solve = "solve", "general.h5", "rhs.npy", "out.npy", "--memory", "1G", "--method"
    compare([("mixed / auto", bri(*solve, "mixed"), bri(*solve, "auto"), 0.65)], args.rounds)
    single, double = (report(*solve, method, "--dry-run")["scratch_bytes"] for method in ("mixed", "auto"))
    table(["Figure", "Measured", "Target"], [("planned scratch, mixed / auto", f"{single / double:.2f}", 0.5)])


def _plane(count):
    """Points as dense as 40,000 in a square of side 100."""
    python(
        f"np.save('x.npy', rng.uniform(0, {count**0.5 / 2}, ({count}, 2))); np.save('y.npy', "
        f"rng.standard_normal({count}))"
    )


def _solved(*options):
    return report("solve", "x.npy", "y.npy", "out.npy", *options, "--method", "cg", "--force")


def spatial(args):
    _plane(40000)
    runs = [(_solved(*PLANE, "--memory", "400M"), 40000**3 / 3e9 / rate()) for _ in range(args.rounds)]
    rows = [
        ("40,000 points: passes", runs[0][0]["passes"], 15),
        ("seconds", spread([x["seconds"] for x, _ in runs], ".0f"), ""),
        ("over m³/3 at the multiply rate", spread([x["seconds"] / peer for x, peer in runs], ".2f"), 0.25),
        ("peak MiB", f"{runs[0][0]['peak_rss_bytes'] / MIB:.0f}", 400),
    ]
    _plane(20000)
    for kind, sigma in (("rbf", 1), ("exponential", 20), ("matern32", 10), ("matern52", 5), ("spherical", 30)):
        found = _solved("--kernel", kind, "--sigma", sigma, "--shift", 0.001, "--memory", "200M")
        name = f"20,000 points, {kind}, 200M: seconds a pass, set-up included ({found['passes']} passes)"
        rows.append((name, f"{found['seconds'] / found['passes']:.2f}", ""))
    table(["Figure", "Measured", "Target"], rows)


def _checked(found, row, shift):
    error = float(python(_CHECK_ROWS.format(row=row, shift=shift)))
    figures = f"{found['seconds']:.0f}", found["passes"], f"{found['peak_rss_bytes'] / MIB:,.0f}", f"{error:.0e}"
    table(["Seconds", "Passes", "Peak MiB", "Largest residual of 200 rows, by NumPy"], [figures])


def huge(args):
    """A kernel system that no disk here could hold."""
    python(
        "np.save('x.npy', x := rng.standard_normal((200000, 8))); "
        "np.save('y.npy', np.sin(x[:, 0]) + rng.normal(0, 0.3, len(x)))"
    )
    _checked(_solved(*RBF, "--shift", 0.1, "--memory", "8G"), "np.exp(-squares(i) / 18)", 0.1)


def _plane_solved(count):
    _plane(count)
    found = _solved(*PLANE, "--memory", "1G")
    _checked(found, "np.exp(-squares(i) ** 0.5 / 20)", 0.001)
    return found["seconds"]


def huge_plane(args):
    """A million points, between two runs of 100,000. With --before, the smaller one also by another release."""
    first, large, last = map(_plane_solved, (100000, 1000000, 100000))
    table(["Ratio", "Measured", "Target"], [("1,000,000 / 100,000 points", f"{2 * large / (first + last):.1f}", 18)])
    if args.before:
        solve = bri("solve", "x.npy", "y.npy", "out.npy", *PLANE, "--memory", "1G", "--method", "cg")
        compare([("100,000 points / before", solve, as_before(solve, args), 0.1)], 1)


def inverse(args):
    ratios = list(map(float, python(_APPLY).split()))
    table(["Ratio", "Measured", "Target"], [("N @ y / lu_solve, m = 6,000", spread(ratios, ".2f"), 2)])


def predict(args):
    """A relationship matrix of 20,000 animals, of which 15,000 have a record."""
    python(
        "z = rng.standard_normal((20000, 2000)) / 2000**0.5; g = np.lib.format.open_memmap('g.npy', 'w+', "
        "shape=(20000, 20000))\n"
        "for i in range(0, 20000, 1000): g[i : i + 1000] = z[i : i + 1000] @ z.T\n"
        "y, kept = z @ rng.standard_normal(2000) + rng.normal(9, 1.5, 20000), rng.permutation(20000) < 15000\n"
        "np.save('y.npy', np.where(kept, y, np.nan)); np.save('kept.npy', kept); np.save('some.npy', y[kept])"
    )
    ours = "predict", "g.npy", "y.npy", "out.csv", "--memory", "500M", "--force"
    theirs = bri("solve", "g.npy", "some.npy", "out.csv", "--keep", "kept.npy", "--shift", 2, "--memory", "500M")
    compare([("predict --noise / solve", bri(*ours, "--noise", 2), theirs, 1.2)], args.rounds)
    found = report(*ours, "--variance")
    row = f"{found['seconds']:.0f}", found["factorizations"], f"{found['peak_rss_bytes'] / MIB:.0f}"
    table(["REML with --variance: seconds", "Factorizations", "Peak MiB"], [row])


def kriging(args):
    """10,000 points onto 100,000, with variances."""
    python(
        "np.save('wells.npy', x := rng.uniform(0, 100, (10000, 2))); np.save('grid.npy', rng.uniform(0, 100, (100000, "
        "2)));"
        "np.save('level.npy', np.sin(x[:, 0] / 9) + rng.normal(0, 0.3, len(x)))"
    )
    ours = timed(
        bri(
            "predict",
            "wells.npy",
            "level.npy",
            "ours.npy",
            *PLANE[:4],
            "--noise",
            0.1,
            "--at",
            "grid.npy",
            "--variance",
        )
    )
    theirs = timed([*PEERS, "krige", "vectorized"])
    gap = python("print(abs(np.load('ours.npy')[:, ::2] + [0, 0.1] - np.load('theirs.npy')).max())")
    rows = [(name, f"{run.seconds:.0f}", f"{run.peak_mib:,.0f}") for name, run in (("bri", ours), ("PyKrige", theirs))]
    table([f"They differ by {float(gap):.0e}", "Seconds", "Peak MiB"], rows)


SUITES = mixed, mixed_large, spatial, huge, huge_plane, inverse, predict, kriging
