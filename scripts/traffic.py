"""Count the arithmetic, tile traffic and critical path of real inversions, for the model in docs/cluster.md.

Each figure is printed as measured / model. The counts depend only on n, the tiles per side, so tiles are small.
"""

import os
from collections import Counter
from unittest.mock import patch

import numpy as np
from measure import table

import bri_cli
from bri_cli.job.engine import Engine
from bri_cli.runtime.workspace import Workspace

TILE = 128
MODELS = {  # arithmetic and path in units of t³, reads and writes in tiles
    "lu": lambda n: (2 * n**3, 2.5 * n**3 + 5 * n**2, n**3 / 3 + 4 * n**2, 3 * n**2),
    "cholesky": lambda n: (n**3, n**3 + 2.6 * n**2, 2.6 * n**2, 2.5 * n**2),
}


def count(a, method):
    counts, ready = Counter(), {}  # the arithmetic on the longest chain that leads to each tile

    def counted(name, key):
        original = getattr(Workspace, name)
        return patch.object(Workspace, name, lambda *args: (counts.update([key]), original(*args))[1])

    def task(workspace, task, run=Workspace.run):
        done = max([counts["barrier"], *(ready.get(tile, 0) for tile in task.reads)]) + task.flops
        ready.update(dict.fromkeys(task.writes, done))
        counts["flops"] += task.flops
        counts["path"] = max(counts["path"], done)
        run(workspace, task)

    def phase(engine, phase, run=Engine.run):
        counts["barrier"] = counts["path"]
        run(engine, phase)

    with (
        counted("_read", "reads"),
        counted("save", "writes"),
        patch.object(Workspace, "run", task),
        patch.object(Engine, "run", phase),
        # For the progress bar, tasks count their copying as arithmetic too.
        patch("bri_cli.algorithms.survey.ENTRY_FLOPS", 0),
        patch("bri_cli.algorithms.inverse.ENTRY_FLOPS", 0),
    ):
        bri_cli.invert(a, method=method, threads=1)
    return counts["flops"] / TILE**3, counts["reads"], counts["writes"], counts["path"] / TILE**3


def main():
    os.environ["BRI_TILE"] = str(TILE)
    rows = []
    for method, model in MODELS.items():
        for n in (8, 16, 32):
            a = np.random.default_rng(0).standard_normal((n * TILE, n * TILE))
            measured = count(a if method == "lu" else a + a.T + len(a) * np.eye(len(a)), method)
            rows.append((method, n, *(f"{x / y:.2f}" for x, y in zip(measured, model(n)))))
    table(["Method", "n", "Arithmetic", "Reads", "Writes", "Critical path"], rows)


if __name__ == "__main__":
    main()
