"""Suites of the benchmark that each set a few commands against a peer."""

import sys
from pathlib import Path

from measure import BRI, MIB, PEERS, rate, report, spread, table, timed

RBF = "--kernel", "rbf", "--sigma", 3


def bri(*args):
    return [BRI, *args, "--quiet", "--force"]


def as_before(command, args):
    """The same command, from the checkout of --before."""
    return ["env", f"PYTHONPATH={args.before}", *command]


def python(code):
    return timed([sys.executable, "-c", f"import numpy as np; rng = np.random.default_rng(0); {code}"]).printed


def compare(pairs, rounds):
    """Each pair is a name, a command, its peer, and the ratio that is aimed at."""
    rows = []
    for name, ours, theirs, target in pairs:
        runs = [[], []]
        for number in range(rounds):
            for side in (number % 2, 1 - number % 2):
                runs[side].append(timed((ours, theirs)[side]))
                for path in Path().glob("out.*"):
                    path.unlink()
        seconds = [spread([run.seconds for run in side], ".1f") for side in runs]
        ratio = spread([a.seconds / b.seconds for a, b in zip(*runs)], ".2f")
        rows.append((name, *seconds, ratio, target, *(f"{max(run.peak_mib for run in side):,.0f}" for side in runs)))
    table(["Run / peer", "Seconds", "Peer", "Ratio", "Target", "Peak MiB", "Peer"], rows)


def roomy(args):
    """With memory for the whole matrix."""
    report("generate", "general.h5", "--m", args.m, "--force")
    report("generate", "spd.h5", "--m", args.m, "--matrix", "spd", "--force")
    python(f"np.save('rhs.npy', rng.standard_normal({args.m}))")
    cases = [
        ("invert / getrf + getri", ["invert", "general.h5"], "lapack", 0.91),
        ("invert / potrf + potri", ["invert", "spd.h5"], "potri", 0.95),
        ("solve / numpy.linalg.solve", ["solve", "general.h5", "rhs.npy"], "solve", 1.0),
    ]
    pairs = [
        (name, bri(*ours, "out.h5", "--memory", "2G"), [*PEERS, peer, ours[1], "out.h5"], target)
        for name, ours, peer, target in cases
    ]
    compare(pairs, args.rounds)


def text(args):
    for ending in ("npy", "csv", "mtx"):
        report("generate", f"in.{ending}", "--m", args.m // 2, "--force")
    cases = {
        "CSV in": ("in.csv", "out.npy"),
        "Matrix Market in": ("in.mtx", "out.npy"),
        "CSV out": ("in.npy", "out.csv"),
    }
    plain = bri("invert", "in.npy", "out.npy")
    compare([(f"{name} / .npy", bri("invert", *files), plain, 2) for name, files in cases.items()], args.rounds)


def symmetric(args):
    m = args.m
    report("generate", "general.h5", "--m", m, "--force")
    report("generate", "spd.h5", "--m", m, "--matrix", "spd", "--force")
    python(
        f"from scipy.spatial.distance import cdist; x = rng.standard_normal(({m - 1}, 2)); a = np.ones(({m}, {m})); "
        "a[:-1, :-1], a[-1, -1] = -np.expm1(-cdist(x, x)), 0; np.save('kriging.npy', a); "
        f"piece = np.arange({m}) % 10; w = np.triu(rng.random(a.shape) * (piece[:, None] == piece), 1); "
        "w += w.T; np.save('laplacian.npy', np.diag(w.sum(axis=1)) - w)"
    )

    def invert(source, *options):
        return bri("invert", source, "out.h5", "--k", 8, *options)

    kriging = "kriging system / general", invert("kriging.npy"), invert("general.h5"), 0.65
    compare(
        [kriging, ("--pseudo, nullity 10 / Cholesky", invert("laplacian.npy", "--pseudo"), invert("spd.h5"), 3)],
        args.rounds,
    )


_ENTRIES = """
import time; from bri_cli.system import blas_threads; from bri_cli.matrices.matrix import held
from bri_cli.matrices.kernel import kernel_matrix
kernel, tile = kernel_matrix(held(np.load('x.npy'), 'x'), 'rbf', 3), np.ones((1024, 1024))
with blas_threads.limited(1):
    for _ in range(5):
        began = time.perf_counter()
        for column in range(0, 32768, 1024):
            kernel.read(0, column, tile)
        print((time.perf_counter() - began) / 32 / tile.size * 1e9)
"""


def cg(args):
    python("np.save('few.npy', rng.standard_normal((11999, 8))); np.save('x.npy', rng.standard_normal((40000, 8)))")
    python("np.save('y.npy', rng.standard_normal(40000))")
    block = "block", "few.npy", *RBF, "--gamma", 10, "--k", 16, "--row", 2, "--col", 3, "--method"
    compare(
        [("block of A_γ, cg / lu", bri(*block, "cg", "-o", "cg.npy"), bri(*block, "lu", "-o", "lu.npy"), 3)],
        args.rounds,
    )
    gap = float(python("a, b = np.load('lu.npy'), np.load('cg.npy'); print(abs(a - b).max() / abs(a).max())"))
    rows = [("that block, cg against lu", f"{gap:.0e}", 1e-8)]
    solve = "solve", "x.npy", "y.npy", "out.npy", *RBF, "--shift", 0.1, "--memory", "1G", "--method", "cg", "--force"
    runs = [(report(*solve), 40000**3 / 3e9 / rate()) for _ in range(args.rounds)]
    name = (
        f"solve of 40,000 points in {runs[0][0]['passes']} passes, {spread([x['seconds'] for x, _ in runs], '.0f')} s"
    )
    rows.append((f"{name} / m³/3 at the multiply rate", spread([x["seconds"] / peer for x, peer in runs], ".2f"), 0.25))
    rows.append(("an RBF entry on one core, ns", spread(list(map(float, python(_ENTRIES).split())), ".2f"), 2.5))
    table(["Figure", "Measured", "Target"], rows)


def before(args):
    """The main jobs beside those of the checkout in --before."""
    if not args.before:
        return
    report("generate", "general.h5", "--m", args.m, "--force")
    report("generate", "spd.h5", "--m", args.m, "--matrix", "spd", "--force")
    for ending in ("csv", "mtx"):
        report("generate", f"in.{ending}", "--m", 2000, "--force")
    python(f"np.save('rhs.npy', rng.standard_normal({args.m}))")
    python("np.save('x.npy', rng.standard_normal((15000, 8))); np.save('y.npy', rng.standard_normal(15000))")
    commands = {
        "invert, positive definite": ("invert", "spd.h5", "out.h5", "--k", 8),
        "solve": ("solve", "general.h5", "rhs.npy", "out.npy", "--k", 8),
        "cg, 8 dimensions": ("solve", "x.npy", "y.npy", "out.npy", *RBF, "--shift", 0.1, "--method", "cg"),
        "CSV": ("invert", "in.csv", "out.npy"),
        "Matrix Market": ("invert", "in.mtx", "out.npy"),
    }
    compare([(name, bri(*each), as_before(bri(*each), args), 1.03) for name, each in commands.items()], args.rounds)


def threads(args):
    """Peak memory beside its bound, with more threads than cores."""
    report("generate", "general.h5", "--m", args.m, "--force")
    rows = []
    for bound in (("--k", 8), ("--memory", "400M"), ("--memory", "2G")):
        found = [report("invert", "general.h5", "out.h5", "--force", *bound, "--threads", n) for n in (1, 2, 16, 64)]
        peaks = (f"{x['peak_rss_bytes'] / MIB:.0f} ({x['threads']})" for x in found)
        rows.append((" ".join(map(str, bound)), f"{found[0]['memory_bound_bytes'] / MIB:.0f}", *peaks))
    table(["Option", "Bound, MiB", "Peak (threads used) with --threads 1", 2, 16, 64], rows)
