"""A simulation: the real task graph of an inverse, replayed on cores that this machine does not have.

The real scheduler orders the tasks and calls for checkpoints. Each task takes the time per operation that its kind
took here, in a small real inversion with the same tile; reading and writing take their time per entry. The
scheduler's own time is serial. Memory bandwidth and the disk are taken to keep up, and pivots fall anywhere.
"""

import argparse
import heapq
import os
import tempfile
import time
from collections import Counter
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from measure import table

import bri_cli
from bri_cli.algorithms.checks import inverses
from bri_cli.algorithms.factorization import lu, substitution
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.inverse import whole
from bri_cli.matrices import survey
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.scaling import Scaling
from bri_cli.methods.common import tiling as layouts
from bri_cli.runtime.memory import Footprint
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.runners.local import LocalRunner
from bri_cli.runtime.schedule import Lookahead, Schedule
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.tasks import Phase, Task
from bri_cli.units import parse_size


def kind(task):
    name = getattr(task.run, "func", task.run).__name__
    return name + " and divide" * (name == "_substitute" and "+" not in os.path.basename(task.writes[0]))


def size(task):
    return task.flops or len(task.reads)


def measure(layout, tiles=6):
    """Seconds per unit of each kind of task."""
    seconds, units, start = Counter(), Counter(), LocalRunner.start

    def timed(task, workspace):
        began = time.perf_counter()
        task.run(workspace)
        seconds[kind(task)] += time.perf_counter() - began
        units[kind(task)] += size(task)

    def timing(runner, index, task, *rest):
        start(runner, index, Task(partial(timed, task), task.reads), *rest)

    with (
        tempfile.TemporaryDirectory(prefix="bri-bench-", dir=".") as folder,
        patch.dict(os.environ, BRI_TILE=str(layout.tile)),
        patch.object(layouts, "_shared", lambda *_: layout.blocking),
        patch.object(LocalRunner, "start", timing),
    ):
        np.save(f"{folder}/in.npy", np.random.default_rng(0).standard_normal((tiles * layout.tile,) * 2))
        bri_cli.invert(f"{folder}/in.npy", f"{folder}/out.npy", memory="8G")
    return {name: seconds[name] / units[name] for name in seconds}


def phases(m, layout):
    grid, shelf, rng = Grid(m, layout.tile), Shelf("none"), np.random.default_rng(0)
    found, order, probes, scaling = [], rng.permutation(m), np.zeros((m, 4)), Scaling.none(m)
    survey.Pass(SimpleNamespace(), grid, scaling, probes).run(found.append, None)
    found.append(Phase("factor", lu.Elimination(shelf, grid, layout.blocking).steps(), shelf))

    def orders(*_):
        for j in range(len(grid)):
            yield np.concatenate([order[: grid.span(j).stop], rng.permutation(order[grid.span(j).stop :])])

    with patch.object(lu, "_orders", orders):
        found.append(Phase("exchange", list(lu._sort_lower(shelf, grid, order)), shelf))
    factors = Factors("lu", shelf, grid, order, np.ones(m), scaling, None)
    for triangle in (factors.lower, factors.upper):
        substitution.sweep(found.append, triangle, probes)
    found.append(whole.inversion(factors, shelf, layout.blocking, None, None, consume=True))
    inverses.apply_inverse(found.append, None, scaling, grid, probes)
    return found


def replay(phase, layout, n, rates):
    """The phase's duration, and the time of its tasks."""
    checkpoints = SimpleNamespace(release=id, finished=lambda *_: None, take=int, due=lambda at_boundary: at_boundary)
    schedule = Schedule(phase, checkpoints, Progress(visible=False), Lookahead.of(layout.blocking, n))
    now, work, running = 0.0, 0.0, []
    while not schedule.over:
        while entry := schedule.take(lambda _: len(running) < layout.threads):
            work += (seconds := rates[kind(entry.task)] * size(entry.task))
            heapq.heappush(running, (now + seconds, entry.index, entry))
        ended, _, entry = heapq.heappop(running)
        began = time.perf_counter()
        schedule.finish(entry)
        now = max(now, ended) + time.perf_counter() - began
    return now, work


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--m", type=int, default=60000)
    parser.add_argument("--memory", type=parse_size, default="8G")
    parser.add_argument("--cores", type=int, default=64)
    args = parser.parse_args()
    layout = layouts.Choice(Footprint(args.m, 8), args.cores).best(args.memory)
    rates, n = measure(layout), len(Grid(args.m, layout.tile))
    rows = [(phase.name, *replay(phase, layout, n, rates)) for phase in phases(args.m, layout)]
    rows.append(("all", sum(row[1] for row in rows), sum(row[2] for row in rows)))
    print(f"Simulated: m = {args.m:,} on {args.cores} cores, {layout}\n")
    table(["Phase", "Seconds", "Efficiency"], [(x, f"{t:.1f}", f"{w / t / args.cores:.0%}") for x, t, w in rows])


if __name__ == "__main__":
    main()
