"""How fast bri reads input that is not in the page cache, beside plain sequential reading: cold_read.py [ORDER]"""

import contextlib
import os
import sys
import tempfile
import time
from statistics import median
from unittest.mock import patch

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measure import table

import bri_cli
from bri_cli.methods.common.engine import Engine


class Read(Exception):
    """The job has come to its factorization."""


def evict(path):
    with open(path) as stream:
        os.fsync(stream.fileno())
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def sequential(path):
    with open(path, "rb", buffering=0) as stream:
        buffer = bytearray(1 << 22)
        while stream.readinto(buffer):
            pass


def by_bri(path, run=Engine.run):
    def until_factoring(engine, phase):
        if phase.name == "factor":
            raise Read(time.perf_counter())
        run(engine, phase)

    with patch.object(Engine, "run", until_factoring), tempfile.TemporaryDirectory(dir=".") as folder:
        try:
            bri_cli.diag(path, memory="400M", scratch=folder)
        except Read as read:
            return read.args[0]


def rate(read, path):
    evict(path)
    began = time.perf_counter()
    return os.path.getsize(path) / ((read(path) or time.perf_counter()) - began) / 1e6


def main(m):
    a = np.random.default_rng(0).standard_normal((m, m))
    np.save("rows.npy", a)
    np.save("columns.npy", a.T)
    a += a.T + m * np.eye(m)
    np.save("symmetric.npy", a)
    a[np.tri(m, dtype=bool)].tofile("triangle.rel.bin")
    del a
    with open("triangle.rel.id", "w") as stream:
        stream.writelines(f"0 id{i}\n" for i in range(m))
    rows = []
    for path in ("rows.npy", "columns.npy", "symmetric.npy", "triangle.rel.bin"):
        pairs = [(rate(sequential, path), rate(by_bri, path)) for _ in range(3)]
        rows.append((path, *(f"{median(x):,.0f}" for x in zip(*pairs)), f"{median(b / a for a, b in pairs):.0%}"))
    table(["Input", "Sequential, MB/s", "bri, MB/s", "Share"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="bri-bench-", dir=".") as folder, contextlib.chdir(folder):
        main(int(sys.argv[1]) if sys.argv[1:] else 12000)
