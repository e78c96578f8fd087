"""Traffic against memory, beside the lower bound: all bytes read and written, with tiles kept out of the page cache."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

from measure import BRI, MIB, report, table
from pairs import python

MEMORIES = "180M", "400M", "800M", "2G"
KINDS = {"gaussian": "general", "spd": "positive definite"}


def lower_bound(m, memory, kind):
    """In matrix sizes. F operations move F/√S numbers at the least, as in a product, or √2 fewer with symmetry."""
    moved = m / (memory / 8) ** 0.5 * (2 if kind == "gaussian" else 0.5**0.5)
    return max(3, moved)  # read, write, read back


def traffic(args):
    m, rows, points = args.traffic, [], {kind: [] for kind in KINDS}
    for kind, name in KINDS.items():
        report("generate", "in.h5", "--m", m, "--matrix", kind, "--force")
        for memory, *more in [*((memory,) for memory in MEMORIES), *[("2G", "--threads", 32)] * (kind == "gaussian")]:
            command = "invert", "in.h5", "out.h5", "--force", "--memory", memory, *more
            plan, found = (report(*command, *dry, BRI_DROP_CACHE="1") for dry in (["--dry-run"], []))
            sizes, bound = [x["traffic_bytes"] / 8 / m**2 for x in (found, plan)], found["memory_bound_bytes"]
            points[kind] += [(bound, sizes[0])] * (not more)
            figures = (f"{x:.1f}" for x in (*sizes, lower_bound(m, bound, kind), found["seconds"]))
            rows.append((name, " ".join(map(str, (memory, *more))), *figures, f"{found['peak_rss_bytes'] / MIB:.0f}"))
    Path("in.h5").unlink(), Path("out.h5").unlink()
    table(["Matrix", "--memory", "Traffic", "Planned", "Lower bound", "Seconds", "Peak MiB"], rows)
    return points


def _bytes_in(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_blocks * 512
    return total


def _peak_scratch(command):
    with subprocess.Popen([BRI, *command, "--quiet"]) as child:
        peak = 0
        while child.poll() is None:
            peak = max(peak, _bytes_in("scratch"))
            time.sleep(0.1)
    if child.returncode:
        sys.exit(f"{command} ended with status {child.returncode}")
    return peak


def scratch(args):
    """The planned scratch over the most that the folder holds, which is looked at ten times a second."""
    m = args.scratch
    python(f"np.save('rhs.npy', rng.standard_normal({m}))")
    jobs = ("solve", "in.h5", "rhs.npy", "out.h5"), ("diag", "in.h5", "-o", "out.h5"), ("invert", "in.h5", "out.h5")
    rows = []
    for kind, name in KINDS.items():
        report("generate", "in.h5", "--m", m, "--matrix", kind, "--force")
        for job, memory in product(jobs, ("200M", "500M")):
            command = *job, "--memory", memory, "--scratch", "scratch", "--force"
            planned = report(*command, "--dry-run")["scratch_bytes"]
            peak = _peak_scratch(command)
            rows.append((name, job[0], memory, f"{planned / MIB:,.0f}", f"{peak / MIB:,.0f}", f"{planned / peak:.2f}"))
    table(["Matrix", "Command", "--memory", "Planned MiB", "Peak MiB", "Ratio (target 1.0–1.25)"], rows)


def plot(points, m, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for colour, (kind, series) in zip(("C0", "C1"), points.items()):
        memories = [memory / MIB for memory, _ in series]
        axes.plot(memories, [moved for _, moved in series], "o-", color=colour, label=f"{KINDS[kind]}, measured")
        axes.plot(memories, [lower_bound(m, x * MIB, kind) for x in memories], "--", color=colour, label="lower bound")
    axes.set(xscale="log", xlabel="--memory, MiB", ylabel="matrix sizes moved", ylim=(0, None))
    axes.set_xticks(ticks := [180, 400, 800, 2048], map(str, ticks))
    axes.minorticks_off()
    axes.set_title(f"Traffic of an inverse, m = {m:,}")
    axes.legend()
    figure.savefig(path, dpi=110)
