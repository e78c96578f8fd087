"""Where the cores' time goes in one command: breakdown.py invert IN OUT [OPTIONS]"""

import os
import sys
import threading
import time
from collections import Counter

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from measure import table

from bri_cli import blas
from bri_cli.cli.commands import bri
from bri_cli.matrices.entries import Entries
from bri_cli.matrices.survey import Survey
from bri_cli.runtime.schedule import Schedule
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.receipts import Receipt
from bri_cli.runtime.workspace import Workspace
from bri_cli.system import machine, process

PARTS = {
    "Multiplying": [(blas, "gemm"), (blas, "herk"), (blas, "trmm")],
    "Triangular solves": [(blas, "trsm")],
    "Choosing pivots, factoring diagonal tiles": [(blas, "getrf"), (blas, "potrf"), (blas, "eigh")],
    "Reading the input": [(Entries, "read_along"), (Survey, "absorb")],
    "Writing the output": [(Receipt, "write")],
    "Scratch tiles": [(tiles, name) for name in ("write", "read", "map_whole", "read_ahead", "release")],
    "Scheduling": [(Schedule, "finish"), (Schedule, "take")],
    "Other work in tasks": [(Workspace, "run")],
}
spent, lock, thread = Counter(), threading.Lock(), threading.local()
alone = {"running": 0, "since": 0.0, "seconds": 0.0}  # time in which fewer than two tasks ran


def clock(part, function):
    """Counts a call's time, less that of the clocked calls inside it."""

    def clocked(*args, **kwargs):
        outer, thread.inner, began = getattr(thread, "inner", 0), 0, time.perf_counter()
        try:
            return function(*args, **kwargs)
        finally:
            seconds = time.perf_counter() - began
            with lock:
                spent[part] += seconds - thread.inner
            thread.inner = outer + seconds

    return clocked


def count(change):
    with lock:
        now = time.perf_counter()
        alone["seconds"] += (now - alone["since"]) * (alone["running"] < 2)
        alone["running"], alone["since"] = alone["running"] + change, now


def counted(function, change):
    def call(*args):
        result = function(*args)
        count(change if result or change < 0 else 0)
        return result

    return call


if __name__ == "__main__":
    for part, places in PARTS.items():
        for owner, name in places:
            setattr(owner, name, clock(part, getattr(owner, name)))
    Schedule.take, Schedule.finish = counted(Schedule.take, 1), counted(Schedule.finish, -1)
    process.is_the_command = True
    began = alone["since"] = time.perf_counter()
    bri.main([*sys.argv[1:], "--quiet"], standalone_mode=False)
    count(0)
    seconds = time.perf_counter() - began
    total = machine.cores() * seconds
    rows = [*((part, spent[part]) for part in PARTS), ("Idle, and the rest", total - spent.total())]
    table(["Part", "Seconds", "Share"], [(part, f"{time:.2f}", f"{time / total:.1%}") for part, time in rows])
    print(f"{seconds:.1f} s, of which {alone['seconds'] / seconds:.1%} with fewer than two tasks running")
