import itertools
import logging
from types import SimpleNamespace

import pytest
from writers import example, write

import bri_cli
from bri_cli.formats import pace


@pytest.mark.parametrize("name", ["text", "text_bz2", "gcta_list", "excel", "rds"])
def test_a_long_first_pass_shows_progress(name, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "bri")
    path, options = write(name, example("symmetric", 40))
    bri_cli.diag(path, dry_run=True, **options)
    assert "scanning" not in caplog.text
    monkeypatch.setattr(pace, "time", SimpleNamespace(monotonic=itertools.count(step=1000).__next__))
    bri_cli.diag(path, dry_run=True, **options)
    assert f"scanning {path}, " in caplog.text
