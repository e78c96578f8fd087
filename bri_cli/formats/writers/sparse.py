"""Some entries of a matrix, in Matrix Market's coordinate format or as SciPy's .npz. Ids go to a file beside it."""

from typing import TextIO

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats import id_files
from bri_cli.formats.sparse import Csr, rows_of
from bri_cli.formats.storage import Storage
from bri_cli.formats.writers.result import Result, Writer
from bri_cli.slabs import spans

_LINES = 1 << 14  # that are put together at once


class _Sparse(Writer):
    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self._labels = result.rows if result.rows == result.columns else None
        odd = id_files.unfit(self._labels or [])
        if odd:
            raise InputError(f"a file of ids cannot hold the label {' '.join(odd)!r}; rename it.")

    def companion(self) -> tuple[str, bytes]:
        return ".id", id_files.spelled(self._labels or []).encode()

    def matrix(self, values: Storage) -> Csr:
        column = np.empty(self.result.shape, self.result.dtype)
        values.read(0, 0, column)
        return self.result.as_sparse(column)


class Coordinates(_Sparse):
    def export_bytes(self) -> int:
        return 70 * self.result.shape[0] + 256

    def write(self, stream: TextIO, values: Storage) -> None:
        matrix = self.matrix(values)
        is_complex = matrix.dtype.kind == "c"
        stream.write(f"%%MatrixMarket matrix coordinate {'complex' if is_complex else 'real'} general\n")
        stream.write(f"{matrix.shape[0]} {matrix.shape[1]} {matrix.nnz}\n")

        rows = rows_of(matrix)
        for part in spans(0, matrix.nnz, _LINES):
            entries = zip((rows[part] + 1).tolist(), (matrix.indices[part] + 1).tolist(), matrix.data[part].tolist())
            if is_complex:
                stream.writelines(f"{i} {j} {x.real!r} {x.imag!r}\n" for i, j, x in entries)
            else:
                stream.writelines(f"{i} {j} {x!r}\n" for i, j, x in entries)


class Npz(_Sparse):
    def export_bytes(self) -> int:
        assert self.result.pattern is not None
        return self.result.nbytes + 8 * (self.result.shape[0] + int(self.result.pattern.shape[0])) + 4096

    def export(self, path: str, values: Storage) -> None:
        import scipy.sparse

        with open(path, "wb") as stream:
            scipy.sparse.save_npz(stream, self.matrix(values), compressed=False)
