"""Timing whole processes, for the benchmark and the paper's experiments."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

BRI = str(Path(sys.executable).with_name("bri"))
PEERS = [sys.executable, str(Path(__file__).with_name("peers.py"))]
DOCS = Path(__file__).resolve().parent.parent / "docs"
MIB = 1 << 20


@dataclass
class Run:
    seconds: float
    peak_mib: float
    printed: str
    status: int


def timed(command, check=True, **variables):
    """The child's ru_maxrss starts from this process's, so import nothing large before measuring."""
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, env=os.environ | variables
    ) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if check and child.returncode:
        sys.exit(f"{command} ended with status {child.returncode}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Run(time.perf_counter() - began, usage.ru_maxrss * unit / MIB, printed, child.returncode)


def report(*args, **variables):
    return json.loads(timed([BRI, *args, "--json", "--quiet"], **variables).printed)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n", flush=True)


def rate():
    """Of matrix multiplication now, in GFLOP/s."""
    return float(timed([*PEERS, "rate"]).printed)


def spread(values, form):
    return f"{median(values):{form}} ({min(values):{form}}–{max(values):{form}})"
