"""What one job has used: time, traffic and peak memory."""

import threading
import time
import weakref

from bri_cli import process
from bri_cli.runtime import machine

_SAMPLE_SECONDS = 0.02


class Meter:
    """The kernel's high-water mark is the process's. If an earlier peak hides this job's, RSS is sampled instead."""

    def __init__(self) -> None:
        self.began, self.traffic = time.monotonic(), machine.traffic()
        self._earlier, self._sampled, self.running = 0, 0, True
        if not process.is_the_command:
            self._earlier, self._sampled = machine.peak_rss(), machine.rss()
            threading.Thread(target=_sample, args=(weakref.ref(self),), name="bri-meter", daemon=True).start()

    def seconds(self) -> float:
        return time.monotonic() - self.began

    def peak_rss(self) -> int:
        self.running, peak = False, machine.peak_rss()
        return peak if peak > self._earlier else self.sample()

    def sample(self) -> int:
        self._sampled = max(self._sampled, machine.rss())
        return self._sampled


def _sample(reference: weakref.ref[Meter]) -> None:
    while (meter := reference()) and meter.running:
        meter.sample()
        del meter
        time.sleep(_SAMPLE_SECONDS)
