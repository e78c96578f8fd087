"""Results as NumPy's .npy."""

from io import BytesIO

from numpy.lib import format as npy

from bri_cli.errors import InputError
from bri_cli.formats.writers.result import Writer


class Npy(Writer):
    def header(self) -> bytes:
        result = self.result
        stream = BytesIO()
        m, b = result.shape
        shape = result.stored_shape
        if result.edges and m % b:
            raise InputError("blocks of unequal size do not fit in one .npy array; write them to .h5.")
        shape = (m // b, b, b) if result.edges else shape
        npy.write_array_header_1_0(stream, {"descr": result.dtype.str, "fortran_order": False, "shape": shape})
        return stream.getvalue()
