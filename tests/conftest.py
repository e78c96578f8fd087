import collections
import gc
import logging

import pytest


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.WARNING, "bri")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `sampled(n)`, every nth case is quick, and the others are marked `wide`."""
    counts = collections.Counter()
    for item in items:
        if sampled := item.get_closest_marker("sampled"):
            if counts[item.function] % sampled.args[0]:
                item.add_marker(pytest.mark.wide)
            counts[item.function] += 1


def pytest_runtest_setup():
    """Each refused call collects garbage, which would search all of pytest, pandas and Dask every time."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def tile(monkeypatch):
    """Force a working tile, so that small matrices are really cut up."""
    return lambda order: monkeypatch.setenv("BRI_TILE", str(order))


@pytest.fixture
def resident(monkeypatch):
    """Force so many tiles to stay in memory, and perhaps the seconds between checkpoints."""

    def force(count, checkpoint=None):
        monkeypatch.setenv("BRI_RESIDENT", str(count))
        if checkpoint is not None:
            monkeypatch.setenv("BRI_CHECKPOINT", str(checkpoint))

    return force
