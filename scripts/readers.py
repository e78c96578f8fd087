"""Every reader and option at one order: its time, and its peak memory beside the bound. readers.py [ORDER] [NAME ...]

The growth is the time to read the file over that for one with a tenth of its entries.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import BRI, MIB, table, timed

TESTS = Path(__file__).resolve().parent.parent / "tests"
# In a process of its own, whose memory the measured ones do not inherit.
WRITE = f"""
import json, sys, time
sys.path += [{str(TESTS / "formats")!r}]
import numpy as np
from writers import WRITERS, example, write
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints
from bri_cli.formats.storage import Held
name, m = sys.argv[1], int(sys.argv[2])
path, options = write(name, example(WRITERS[name][1][0], m))
began = time.perf_counter()
base = open_matrix(path, Hints(**options)).storage.base
base.stream(Held(np.zeros(base.shape, base.dtype)))
print(json.dumps([str(path), options, time.perf_counter() - began]))
"""
NAMES = "fits_image parquet excel rds sparse_csr sparse_coo netcdf3 octave_sparse gcta_list list_by_id"
NAMES += " order_then_entries ragged_upper packed_vector text_bz2 text_xz text_zst text_zip"
OPTIONS = "--keep ids", "--symmetric lower", "--symmetric mean", "--ridge 0.1", "--pseudo", "--kernel linear --ridge 1"


def inverted(*args):
    run = timed([BRI, "invert", *args, "out.h5", "--k", 8, "--json", "--quiet", "--force"], check=False)
    if run.status:
        return f"status {run.status}", "", ""
    return f"{run.seconds:.1f}", f"{run.peak_mib:.0f}", f"{json.loads(run.printed)['memory_bound_bytes'] / MIB:.0f}"


def reader(name, m):
    seconds = []
    for order in (round(m / 10**0.5), m):
        os.mkdir(folder := f"{name}-{order}")
        written = subprocess.run(
            [sys.executable, "-c", WRITE, name, str(order)], cwd=folder, check=True, capture_output=True
        )
        path, options, spent = json.loads(written.stdout)
        seconds.append(spent)
    flags = [f"--{option}={value}" for option, value in options.items()]
    return name, *inverted(f"{folder}/{path}", *flags), f"{seconds[1] / seconds[0]:.0f}"


def main(m=4000, *names):
    rows = [reader(name, int(m)) for name in names or NAMES.split()]
    timed([BRI, "generate", "in.npy", "--m", m, "--matrix", "spd", "--quiet"])
    Path("ids").write_text("".join(f"{i}\n" for i in range(int(m)) if i % 10))
    rows += [(f"`{option}`", *inverted("in.npy", *option.split()), "") for option in OPTIONS if not names]
    table(["Input", "Seconds", "Peak MiB", "Bound", "Growth"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="bri-bench-", dir=".") as folder, contextlib.chdir(folder):
        main(*sys.argv[1:])
