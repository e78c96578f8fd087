"""What one job has used: time, traffic and peak memory. And how fast the machine multiplies."""

import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

from bri_cli import blas
from bri_cli.blas import DType
from bri_cli.runtime.store import tiles
from bri_cli.system import blas_threads, machine, process
from bri_cli.system.pages import allocate

_SAMPLE_SECONDS = 0.02


def traffic() -> int | None:
    """The bytes that this process has read, written and mapped so far, if the system counts them."""
    counted = machine.traffic()
    return None if counted is None else counted + tiles.mapped_bytes


class Meter:
    """The kernel's high-water mark is the process's. If an earlier peak hides this job's, RSS is sampled instead."""

    def __init__(self) -> None:
        self.began = time.monotonic()
        self._traffic = traffic()
        self._earlier = 0
        self._sampled = 0
        self.running = True
        if not process.is_the_command:
            self._earlier = machine.peak_rss()
            self._sampled = machine.rss()
            threading.Thread(target=_sample, args=(weakref.ref(self),), name="bri-meter", daemon=True).start()

    def seconds(self) -> float:
        return time.monotonic() - self.began

    def traffic(self, elsewhere: int = 0) -> int | None:
        return None if self._traffic is None else (traffic() or 0) - self._traffic + elsewhere

    def peak_rss(self) -> int:
        self.running = False
        peak = machine.peak_rss()
        return peak if peak > self._earlier else self.sample()

    def sample(self) -> int:
        self._sampled = max(self._sampled, machine.rss())
        return self._sampled


def _sample(reference: weakref.ref[Meter]) -> None:
    while (meter := reference()) and meter.running:
        meter.sample()
        del meter
        time.sleep(_SAMPLE_SECONDS)


def multiply_rate(order: int, dtype: DType, threads: int, seconds: float) -> float:
    """Multiply-adds of `dtype`, counted as two operations, that `threads` threads do in a second."""

    def thread(_: int) -> float:
        blas_threads.follow()
        a, b, c = allocate(3 * order * order, dtype).reshape(3, order, order)
        a[...] = b[...] = 0.5
        blas.gemm(c, a, b, beta=0)
        count = 0
        start = time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds:
            blas.gemm(c, a, b, beta=0)
            count += 1
        return 2 * order**3 * count / elapsed

    with blas_threads.limited(1), ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(thread, range(threads)))
