"""A tall result that is computed some rows at a time."""

from collections.abc import Callable

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import DamagedError
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.questions import Target
from bri_cli.runtime.store.receipts import Receipt, is_as_written
from bri_cli.slabs import spans

ROWS = 8192


def in_chunks(engine: Engine, target: Target, compute: Callable[[slice], Array], version: str = "") -> None:
    """Each leaves a receipt, by which it is read back: at the end, or by a run that continues this one.

    That run keeps only the rows that were computed under the same `version`.
    """
    assert target.shelf
    shelf = engine.make(target.shelf)
    height = target.values.shape[0]
    engine.progress.begin(height)
    for rows in spans(0, height, ROWS):
        record = engine.recall(shelf("rows", rows.start))
        kept = bool(record and str(record.get("version", "")) == version and is_as_written(record, target.values))
        if not (kept):
            with engine.progress.paused():
                receipt = Receipt(target.values)
                receipt.write(rows.start, 0, compute(rows))
            engine.note(shelf("rows", rows.start), receipt.record | {"version": np.asarray(version)})
        engine.progress.label = "predict"
        engine.progress.advance(rows.stop - rows.start, earlier=kept)
    for start in range(0, height, ROWS):
        record = engine.recall(shelf("rows", start))
        if not (record and is_as_written(record, target.values)):
            raise DamagedError("the partial output")
