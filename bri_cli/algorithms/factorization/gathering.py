"""Rows taken from all over a tile column."""

from functools import partial

import numpy as np

from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid, copy_rows
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.tasks import Task
from bri_cli.runtime.workspace import Workspace


def gathering(grid: Grid, out: Tile, width: int, rows: Array, sources: dict[int, Tile]) -> Task:
    """A tile made of the given `rows` of a tile column. Tiles absent from `sources` are zero."""
    needed = {i: sources[i] for i in np.flatnonzero(np.bincount(rows // grid.tile)).tolist() if i in sources}
    return Task(partial(_gather_to, grid, out, width, rows, needed), list(needed.values()), [out])


def _gather_to(grid: Grid, out: Tile, width: int, rows: Array, sources: dict[int, Tile], workspace: Workspace) -> None:
    workspace.save(out, gather(workspace, (len(rows), width), grid.sort(rows), sources))


def gather(
    workspace: Workspace, shape: tuple[int, int], places: dict[int, tuple[Array, Array]], sources: dict[int, Tile]
) -> Array:
    """The same in a temporary, from `Grid.sort` of the rows."""
    out = workspace.temporary(*shape)
    for i, (which, where) in places.items():
        if i in sources and (source := workspace.read_nonzero(sources[i])) is not None:
            copy_rows(out, which, source, where)
        else:
            out[which] = 0
    return out
