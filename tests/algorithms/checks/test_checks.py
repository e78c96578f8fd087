"""Each check must be able to fail: a tile is corrupted before its checksum is taken."""

import os

import numpy as np
import pytest
from support import gaussian, listing, spd

import bri_cli
from bri_cli.runtime.workspace import Workspace

JOBS = {
    "invert": lambda a: bri_cli.invert(a, "out.h5"),
    "block": lambda a: bri_cli.block(a, 0, 1, "out.h5", k=2),
    "diag": lambda a: bri_cli.diag(a, "out.h5"),
    "blocks": lambda a: bri_cli.diag(a, "out.h5", blocks=True, k=4),
    "solve": lambda a: bri_cli.solve(a, np.ones(len(a)), "out.h5"),
    "factor": lambda a: bri_cli.factor(a, "out"),
}


@pytest.mark.parametrize("make", [gaussian, spd])
@pytest.mark.parametrize(
    ("job", "victim"),
    [
        *((job, "F.1.2") for job in JOBS),
        ("invert", "S.0.0.3"),
        ("invert", "X.2.1"),
        ("block", "V0.3"),
        ("block", "N.0.20"),
        ("diag", "V1.2"),
        ("blocks", "N.1.1"),
        ("solve", "X.0.0"),
    ],
)
def test_a_corrupted_tile_is_caught(job, victim, make, tile, monkeypatch):
    tile(10)
    save, hits = Workspace.save, []

    def corrupting(self, name, values):
        if os.path.basename(name) == victim:
            values = values.copy()
            values[1, 0] += 1e-5
            hits.append(name)
        save(self, name, values)

    monkeypatch.setattr(Workspace, "save", corrupting)
    with pytest.raises(bri_cli.CheckError, match="failed its check"):
        JOBS[job](make(40))
    assert hits
    assert listing() == []
