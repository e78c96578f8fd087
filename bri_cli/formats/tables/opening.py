"""Opening any file or array for its columns: a right-hand side, points, samples or records."""

from dataclasses import replace

from bri_cli.errors import InputError
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import doubt_totals
from bri_cli.formats.source import Source
from bri_cli.formats.tables.entry import table_entry
from bri_cli.formats.tables.frames import Arrayed


def _before_transposing(hints: Hints) -> Hints:
    is_list = hints.entries not in (None, "none")
    return replace(hints, columns=hints.columns if is_list else None, apart=(), id=None)


def open_table(source: object, hints: Hints) -> Source:
    """The columns that the hints choose. A transposed table is laid out as its file has it, and chosen from after."""
    matrix = open_matrix(source, _before_transposing(hints) if hints.transposed else hints)
    if hints.transposed or not matrix.sheet:
        if not matrix.sheet and matrix.reading and "columns" in matrix.reading.options:  # they were those of a list
            hints = replace(hints, columns=None)
        if matrix.dtype.kind == "c" and hints.apart:
            raise InputError(f"{matrix.name} is complex; give real data.")
        chosen = table_entry(Arrayed(matrix, replace(hints, label_columns=None, entries=None))).open()
        assert chosen.reading
        chosen.reading.found.clear()  # an array needs no summary
        chosen.reading.announce()
        matrix = chosen
    if not hints.lenient and matrix.shape[0] < 1 << 20:  # else some rows go
        doubt_totals(matrix.labels()[0], "row", matrix.name)
    return replace(matrix, vector=matrix.vector or (bool(hints.columns) and matrix.shape[1] == 1))
