"""Progress weighted by arithmetic: a bar on a terminal, an occasional line in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bri_cli.formats.pace import next_line
from bri_cli.units import duration


class Progress:
    def __init__(self, *, visible: bool) -> None:
        self.visible = visible
        self.label = "starting"
        self._total = self._done = self._paced = 0.0
        self._began = self._paced_since = time.monotonic()
        self._next_line = next_line(self._began, self._began)
        self._bar: Any = None
        self._paused = False

    def begin(self, total: float) -> None:
        """Start from nothing, with `total` operations to do."""
        if not self._paused:
            self._total = max(total, 1.0)
            self._done = 0.0
            self._paced = 0.0
            self._began = self._paced_since = time.monotonic()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work that is not counted."""
        before = self._paused
        self._paused = True
        try:
            yield
        finally:
            self._paused = before

    def expect(self, more: float) -> None:
        """There is more to do than was thought, or less."""
        self._total += more

    def share_of(self, flops: float) -> float:
        return flops / max(self._total, 1.0)

    def note(self, text: str) -> None:
        """A plain line, also for a step that has no measure."""
        if self.visible:
            self.close()
            with suppress(OSError):  # a lost log must not end hours of work
                print(f"bri: {text}", file=sys.stderr)

    def advance(self, flops: float, earlier: bool = False) -> None:
        """Count work. Neither an `earlier` run nor reading the input says anything about the pace of what is left."""
        if self._paused:
            return
        now = time.monotonic()
        reading = self.label == "read"
        self._done += flops
        if reading:
            self._paced = 0.0
            self._paced_since = now
        elif not earlier:
            self._paced += flops
        if not self.visible or earlier:
            return
        share = min(1.0, self._done / max(self._total, 1.0))
        left = ""
        if self._paced:
            left = f"{duration(max(0.0, self._total - self._done) * (now - self._paced_since) / self._paced)} left"
        if sys.stderr.isatty():
            self._draw(share, left)
        elif now >= self._next_line:
            self._next_line = next_line(self._began, now)
            self.note(f"{self.label}, {share:.0%} done" + (f", about {left}" if left else ""))

    def _draw(self, share: float, left: str) -> None:
        if self._bar is None:
            from tqdm import tqdm

            form = "{desc:<8} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=form, leave=False, miniters=0, dynamic_ncols=True)
        self._bar.set_description_str(self.label, refresh=False)
        self._bar.set_postfix_str(left, refresh=False)
        self._bar.n = share
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
