"""For formats that hold one long run of numbers."""

from bri_cli.blas import Array
from bri_cli.formats.storage import Sink


class RowWriter:
    """Cuts a stream of numbers into rows: whole ones, or those of the "lower" or "upper" triangle."""

    def __init__(self, sink: Sink, width: int, side: str | None = None, gap: int = 0) -> None:
        """A triangle starts `gap` entries from the diagonal."""
        self.sink = sink
        self.width = width
        self.side = side
        self.gap = gap
        self.row = self.done = 0

    def write(self, values: Array) -> None:
        while len(values):
            first = self.row + self.gap if self.side == "upper" else 0
            length = self.row + 1 - self.gap if self.side == "lower" else self.width - first
            if not self.side and not self.done and (rows := len(values) // length):
                self.sink.write(self.row, 0, values[: rows * length].reshape(rows, length))
                self.row = self.row + rows
                values = values[rows * length :]
                continue
            part = values[: length - self.done]
            values = values[length - self.done :]
            self.sink.write(self.row, first + self.done, part[None])
            self.done += len(part)
            if self.done == length:
                self.row = self.row + 1
                self.done = 0
