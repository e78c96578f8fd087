"""The paper's two figures, on its own matrix A_γ, and the accuracy of each form of the recursion.

Writes docs/paper-memory.png and docs/paper-time.png, and prints the table in docs/recursion.md.
"""

import contextlib
import tempfile
from itertools import product

from measure import BRI, DOCS, PEERS, report, table, timed

from bri_cli.system import blas_threads

ORDERS = (600, 1200, 1800, 2400)
SERIES = {
    "LU in memory (NumPy)": [*PEERS, "numpy", "in.h5", "out.h5"],
    **{f"bri-paper, k = {k}": [BRI, "invert", "in.h5", "out.h5", "--method=bri-paper", f"--k={k}"] for k in (2, 3, 4)},
    "bri, k = 4": [BRI, "invert", "in.h5", "out.h5", "--method=bri", "--k=4"],
    "cg, k = 4": [BRI, "invert", "in.h5", "out.h5", "--method=cg", "--k=4"],
    "default, k = 8": [BRI, "invert", "in.h5", "out.h5", "--k=8"],
}


def measure():
    runs = {name: {} for name in SERIES}
    for m in ORDERS:
        report("generate", "in.h5", "--m", m, "--matrix", "lssvm", "--force")
        for name, command in SERIES.items():
            run = timed(command + ["--force", "--quiet"] * (command[0] == BRI), check=False)
            if not run.status:  # a refused result is left out of the figures
                runs[name][m] = run
    return runs


def draw(runs):
    from matplotlib.figure import Figure

    for file, field, label, scale in (
        ("memory", "peak_mib", "peak RSS, MiB", "linear"),
        ("time", "seconds", "seconds", "log"),
    ):
        figure = Figure(figsize=(6.5, 3.8), layout="constrained")
        axes = figure.subplots()
        for name, series in runs.items():
            axes.plot(list(series), [getattr(run, field) for run in series.values()], "o-", label=name)
        axes.set(xlabel="order m", ylabel=label, yscale=scale, xticks=ORDERS, title="The whole inverse of A_γ")
        axes.legend(fontsize="small")
        figure.savefig(DOCS / f"paper-{file}.png", dpi=110)


def worst_error(a, method, k):
    """Over six blocks, two on the diagonal and four off it, without the check that would refuse them."""
    import numpy as np

    from bri_cli import SingularError
    from bri_cli.algorithms.recursion.schur import Blocks
    from bri_cli.algorithms.recursion.units import Recursion
    from bri_cli.formats.binary.arrays import from_array
    from bri_cli.matrices.grid import Grid
    from bri_cli.matrices.scaling import Scaling

    grid = Grid(len(a), -(-len(a) // k))
    blocks = Blocks(from_array(a), grid, Scaling.none(len(a)), a.dtype, padded=method == "bri-paper")
    inverse, recursion = np.linalg.inv(a), Recursion(method, k, blocks)
    span, errors, failures = grid.span, [], 0
    positions = list(product((0, k - 1), (0, 1, k - 1)))
    for at in positions:
        try:
            recursion.run(at, [at], lambda i, j, block: errors.append(np.abs(block - inverse[span(i), span(j)]).max()))
        except SingularError:
            failures += 1
    worst = [f"{max(errors) / np.abs(inverse).max():.0e}"] if errors else []
    return "; ".join(worst + [f"{failures} of {len(positions)} fail"] * bool(failures))


def accuracy(m=240):
    import numpy as np

    import bri_cli
    from bri_cli.matrices.kernel import kernel_matrix
    from bri_cli.matrices.matrix import held

    rng = np.random.default_rng(0)

    def bordered(features):
        kernel_matrix(held(rng.standard_normal((m - 1, features)), "x"), "rbf", 3.0, 10.0).read(
            0, 0, a := np.empty((m, m))
        )
        return a

    matrices = {
        "Gaussian": rng.standard_normal((m, m)),
        "A_γ, 8 features": bordered(8),
        "A_γ, 1 feature": bordered(1),
        "Identity": np.eye(m),
        "Tridiagonal": 2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1),
        f"Gaussian of order {m - 1}": rng.standard_normal((m - 1, m - 1)),
        "Anti-diagonal": np.eye(m)[::-1],
    }
    rows = []
    for name, a in matrices.items():
        inverse = np.linalg.inv(a)
        default = np.abs(bri_cli.invert(a).result - inverse).max() / np.abs(inverse).max()
        with blas_threads.limited(1):
            errors = [worst_error(a, *form) for form in (("bri-paper", 4), ("bri-paper", 8), ("bri", 8))]
        rows.append((name, *errors, f"{default:.0e}"))
    table(["Matrix", "`bri-paper`, k=4", "`bri-paper`, k=8", "`bri`, k=8", "Default"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="bri-paper-", dir=".") as folder, contextlib.chdir(folder):
        draw(measure())
        accuracy()
