"""A symmetric inverse as mixed-model programs take it, with its ids in a file beside it."""

from operator import add
from typing import TextIO

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats import id_files
from bri_cli.formats.storage import Storage
from bri_cli.formats.writers.result import Result, Writer, slabs
from bri_cli.formats.writers.text import joined


class Giv(Writer):
    one_triangle = True

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        if result.name not in ("inverse", "matrix") or result.dtype.kind == "c":
            raise not_symmetric()
        self._labels = result.rows or result.columns or []
        odd = id_files.unfit(self._labels)
        if odd:
            raise InputError(
                f"a .giv.id file cannot hold the label {' '.join(odd)!r}; rename it, or write .h5 or .csv."
            )

    def companion(self) -> tuple[str, bytes]:
        return ".id", id_files.spelled(self._labels).encode()

    def write(self, stream: TextIO, values: Storage) -> None:
        """The lower triangle by rows, numbered from 1. Raises if the upper differs."""
        m = self.result.shape[0]
        probe = np.random.default_rng(0).standard_normal(m)
        forward = np.zeros(m)
        backward = np.zeros(m)
        sizes = np.zeros(m)
        numbers = [f" {j + 1} " for j in range(m)]
        for rows, slab in slabs(values, 0, m, m):
            forward[rows] = np.einsum("ij,j->i", slab, probe)
            sizes[rows] = np.abs(slab).sum(axis=1)
            backward += np.einsum("ij,i->j", slab, probe[rows])
            for i, row in enumerate(slab, rows.start):
                entries = map(add, numbers, joined(row[: i + 1], ",").split(","))
                stream.write(f"{i + 1}" + f"\n{i + 1}".join(entries) + "\n")
        if not (np.abs(forward - backward) <= np.sqrt(np.finfo(self.result.dtype).eps) * sizes).all():
            raise not_symmetric()


def not_symmetric() -> InputError:
    return InputError(
        "a .giv file holds one triangle of a real symmetric inverse, which this result is not; write another format, "
        "or add --symmetric."
    )
