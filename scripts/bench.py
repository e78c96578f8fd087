"""bri beside its peers: whole processes, HDF5 to HDF5, alternating. Run it alone on the machine.

A ratio is the median over rounds of two runs in the same round, so that drift in the machine cancels.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import pairs
import solving
import structured
import traffic
from measure import BRI, DOCS, MIB, PEERS, rate, report, spread, table, timed

OUT = "out.h5"
RATIOS = [
    ("bri", "numpy", 0.8),
    ("bri", "dask", 0.4),
    ("bri spd", "scipy spd", 0.75),
    ("bri spd", "numpy spd", 0.5),
    ("bri spd", "bri", 0.65),
    ("bri k=32", "bri", 1.4),
    ("bri float32", "bri", 0.6),
    ("diag", "bri", 0.8),
    ("diag spd", "bri spd", 0.8),
    ("block", "bri", 0.6),
    ("block spd", "bri spd", 0.6),
    ("block from factors", "bri", 0.25),
    ("block from factors spd", "bri spd", 0.25),
    ("bri 2 workers", "bri", 1.4),
    ("bri 2 workers", "dask", 1.0),
]


def bri(*args, k=8):
    return [BRI, *args, "--k", k, "--quiet"]


def cases():
    """Each name, with its input and its command. Runs that are compared stand near each other."""
    block = "--row", 2, "--col", 3, "-o", OUT

    def peer(name, source):
        return source, [*PEERS, name, source, OUT]

    def invert(source, *options, k=8):
        return source, bri("invert", source, OUT, *options, k=k)

    return {
        "scipy": peer("scipy", "general.h5"),
        "lapack": peer("lapack", "general.h5"),
        "dask": peer("dask", "general.h5"),
        "bri 2 workers": invert("general.h5", "--workers", 2, "--threads", 2),
        "numpy": peer("numpy", "general.h5"),
        "bri": invert("general.h5"),
        "bri float32": invert("general.h5", "--dtype", "float32"),
        "block": (None, bri("block", "general.h5", *block)),
        "block from factors": (None, bri("block", "general.factors", *block)),
        "diag": (None, bri("diag", "general.h5", "-o", OUT)),
        "bri k=32": invert("general.h5", k=32),
        "numpy spd": peer("numpy", "spd.h5"),
        "bri spd": invert("spd.h5"),
        "scipy spd": peer("scipy", "spd.h5"),
        "diag spd": (None, bri("diag", "spd.h5", "-o", OUT)),
        "block spd": (None, bri("block", "spd.h5", *block)),
        "block from factors spd": (None, bri("block", "spd.factors", *block)),
    }


def residual(source):
    checked = timed([BRI, "verify", source, OUT, "--json", "--quiet"], check=False)
    return "fails" if checked.status else f"{json.loads(checked.printed)['residual']:.0e}"


def peers(args):
    chosen = {name: case for name, case in cases().items() if not args.only or name in args.only}
    for name, kind in (("general", "gaussian"), ("spd", "spd")):
        report("generate", f"{name}.h5", "--m", args.m, "--matrix", kind, "--force")
        if any(f"{name}.factors" in command for _, command in chosen.values()):
            report("factor", f"{name}.h5", f"{name}.factors", "--k", 8)
    runs, residuals, rates = {name: [] for name in chosen}, {}, []
    estimates = {name: [] for name in ("bri", "bri spd", "bri float32", "diag", "block") if name in chosen}
    for number in range(args.rounds):
        rates.append(rate())
        for name, (source, command) in list(chosen.items())[:: -1 if number % 2 else 1]:
            plan = json.loads(timed([*command, "--dry-run", "--json"]).printed) if name in estimates else None
            runs[name].append(run := timed(command))
            if plan:
                estimates[name].append(plan["estimated_seconds"] / run.seconds)
            if source and not number:
                residuals[name] = residual(source)
            Path(OUT).unlink()
            print(f"round {number + 1}: {name} {run.seconds:.1f} s", file=sys.stderr)
    seconds = {name: [run.seconds for run in each] for name, each in runs.items()}
    peaks = {name: max(run.peak_mib for run in each) for name, each in runs.items()}
    print(f"m = {args.m:,}; matrix multiply at {spread(rates, '.0f')} GFLOP/s\n")
    rows = [(name, spread(seconds[name], ".1f"), f"{peaks[name]:,.0f}", residuals.get(name, "")) for name in runs]
    table(["Run", "Seconds", "Peak MiB", "Residual"], rows)
    rows = [
        (f"{a} / {b}", spread([x / y for x, y in zip(seconds[a], seconds[b])], ".2f"), target)
        for a, b, target in RATIOS
        if a in runs and b in runs
    ]
    table(["Ratio", "Measured", "Target"], rows)
    table(["Run", "Estimate / time"], [(name, spread(each, ".2f")) for name, each in estimates.items()])


def startup(args):
    report("generate", "small.h5", "--m", 100)
    ratios = [
        timed([BRI, "invert", "small.h5", OUT, "--force", "--quiet"]).seconds
        / timed([sys.executable, "-c", "import numpy, h5py, scipy.linalg"]).seconds
        for _ in range(11)
    ]
    Path(OUT).unlink()
    table(["Ratio", "Measured", "Target"], [("100×100 inverse / imports", spread(ratios, ".2f"), 1.5)])


def resume(args):
    report("generate", "general.h5", "--m", args.m, "--force")
    command = list(map(str, bri("invert", "general.h5", OUT, "--json")))
    whole = timed(command).seconds
    Path(OUT).unlink()
    with contextlib.suppress(subprocess.TimeoutExpired):
        subprocess.run(command, timeout=0.75 * whole)  # SIGKILL
    rerun = timed(command)
    Path(OUT).unlink()
    resumed = json.loads(rerun.printed)["resumed"]
    row = f"rerun after SIGKILL at 3/4 (resumed: {resumed}) / whole run", f"{rerun.seconds / whole:.2f}", 0.5
    table(["Ratio", "Measured", "Target"], [row])


def large(args):
    m, rates, rows = args.large, [rate(), rate()], []
    for name, drop in (("cached", ""), ("tiles dropped from the page cache", "1")):
        found = report("memcheck", "--m", m, "--k", 16, BRI_DROP_CACHE=drop)
        rates += [rate(), rate()]
        speed = 2 * m**3 / found["seconds"] / 1e9
        share, peak = speed / median(rates[-4:]), found["peak_rss_bytes"] / MIB
        rows.append((name, f"{found['seconds']:.0f}", f"{speed:.1f}", f"{share:.0%}", f"{peak:.0f}"))
    print(f"m = {m:,}, k = 16; matrix multiply at {spread(rates, '.0f')} GFLOP/s\n")
    table(["Run", "Seconds", "2m³/time, GFLOP/s", "Of the multiply rate", "Peak MiB"], rows)


SUITES = {"startup": startup, "resume": resume, "large": large, "peers": peers, "traffic": traffic.traffic}
SUITES["scratch"] = traffic.scratch
SUITES |= {
    suite.__name__: suite for suite in (pairs.roomy, pairs.text, pairs.symmetric, pairs.cg, pairs.threads, pairs.before)
}
SUITES |= {suite.__name__: suite for suite in (*solving.SUITES, *structured.SUITES)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--m", type=int, default=8000, help="a multiple of 8")
    parser.add_argument("--large", type=int, default=20000)
    parser.add_argument("--traffic", type=int, default=12000, help="the order for that suite")
    parser.add_argument("--scratch", type=int, default=16000, help="the order for that suite")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=list(cases()), metavar="RUN", help="some of the peers' runs")
    parser.add_argument("--before", type=os.path.abspath, metavar="DIR", help="a checkout of another release")
    parser.add_argument("--cholmod", metavar="PYTHON", help="an interpreter that has scikit-sparse")
    parser.add_argument("--plot", action="store_true", help=f"redraw the figure of traffic in {DOCS.name}/")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="bri-bench-", dir=".") as folder, contextlib.chdir(folder):
        results = {name: SUITES[name](args) for name in args.suites or SUITES}
    if args.plot and "traffic" in results:
        traffic.plot(results["traffic"], args.traffic, DOCS / "traffic-memory.png")


if __name__ == "__main__":
    main()
