"""Results in Matrix Market's array format."""

from typing import TextIO

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.storage import Storage
from bri_cli.formats.writers.result import Result, Writer
from bri_cli.formats.writers.text import joined
from bri_cli.slabs import SLAB_BYTES, spans


class Market(Writer):
    def __init__(self, result: Result) -> None:
        super().__init__(result)
        if result.edges:
            raise InputError("a Matrix Market file holds one matrix; write the blocks to .h5.")

    def write(self, stream: TextIO, values: Storage) -> None:
        """The format goes down the columns."""
        height, width = self.result.shape
        complex_ = self.result.dtype.kind == "c"
        stream.write(f"%%MatrixMarket matrix array {'complex' if complex_ else 'real'} general\n{height} {width}\n")
        for columns in spans(0, width, max(1, 8 * SLAB_BYTES // (height * self.result.dtype.itemsize))):
            strip = np.empty((height, columns.stop - columns.start), self.result.dtype)
            values.read(0, columns.start, strip)
            for column in strip.T:
                lines = (f"{x.real!r} {x.imag!r}" for x in column.tolist()) if complex_ else [joined(column, "\n")]
                stream.write("\n".join(lines) + "\n")
