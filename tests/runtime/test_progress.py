from types import SimpleNamespace

import pytest

from bri_cli.runtime import progress
from bri_cli.units import duration


@pytest.fixture
def after(monkeypatch, capsys):
    """What a job of 1,000 operations logs when it has done more of them, at a given time."""
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(progress, "time", clock)
    meter = progress.Progress(visible=True)
    meter.begin(1000)

    def advance(seconds, label, flops, earlier=False):
        clock.monotonic, meter.label = lambda: seconds, label
        meter.advance(flops, earlier)
        return capsys.readouterr().err

    return advance


def test_slow_reading_does_not_set_the_pace(after):
    assert after(500, "read", 10) == "bri: read, 1% done\n"
    assert after(990, "factor", 490) == f"bri: factor, 50% done, about {duration(500)} left\n"


def test_an_earlier_run_does_not_set_the_pace(after):
    assert after(0, "factor", 800, earlier=True) == ""
    assert after(50, "invert", 100) == f"bri: invert, 90% done, about {duration(50)} left\n"


def test_log_lines_are_occasional(after):
    lines = [after(36 * step, "factor", 1) for step in range(1, 1001)]
    assert 50 < sum(map(bool, lines)) < 75  # ten hours, with about ten minutes between lines
