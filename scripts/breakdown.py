"""Where the cores' time goes in one inversion at k = 8: breakdown.py IN [IN ...]"""

import sys
import tempfile
import threading
import time
from collections import Counter

from measure import table

import bri_cli
from bri_cli import blas
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.matrix import Matrix
from bri_cli.runtime import machine
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.journal import Journal
from bri_cli.runtime.store.receipts import Receipt
from bri_cli.runtime.workspace import Workspace

PARTS = {
    "Multiplying": [(blas, "gemm"), (blas, "herk"), (blas, "trmm")],
    "Triangular solves": [(blas, "trsm")],
    "Choosing pivots, factoring diagonal tiles": [(blas, "getrf"), (blas, "potrf")],
    "Reading the input, writing and rereading the output": [(Matrix, "read"), (RawFile, "read"), (RawFile, "write")],
    "Scratch tiles": [(tiles, name) for name in ("write", "read", "map_whole", "read_part", "read_ahead", "release")],
    "Checksums and journal, for resuming": [(tiles, "_checksum"), (Journal, "add"), (Receipt, "write")],
    "Other work in tasks": [(Workspace, "run")],
}
spent, lock, thread = Counter(), threading.Lock(), threading.local()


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


def shares(source):
    spent.clear()
    with tempfile.TemporaryDirectory(prefix="bri-bench-", dir=".") as folder:
        total = machine.cores() * bri_cli.invert(source, f"{folder}/out.h5", k=8).seconds
    return [f"{seconds / total:.1%}" for seconds in (*(spent[part] for part in PARTS), total - spent.total())]


if __name__ == "__main__":
    for part, places in PARTS.items():
        for owner, name in places:
            setattr(owner, name, clock(part, getattr(owner, name)))
    table(["Part", *sys.argv[1:]], zip([*PARTS, "Idle, and the rest"], *map(shares, sys.argv[1:])))
