"""Formats that bri recognises and does not read, each with a way to convert it."""

import os
import re
import struct

from bri_cli.system import files

_SIGNED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which bri never loads; use numpy.save",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook in the old .xls format; save it as .xlsx or CSV",
    (b"ARROW1", b"FEA1"): "an Arrow or Feather table; save it as Parquet or CSV",
    (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n"): (
        "an RData workspace; in R, load() it and write the matrix with saveRDS(M, 'M.rds')"
    ),
    (b"A\n2\n", b"A\n3\n", b"B\n\x02\0\0\0", b"B\n\x03\0\0\0"): (
        "an RDS file in R's ASCII or native form; write it again with a plain saveRDS(M, 'M.rds')"
    ),
    (b"Octave-1-",): "in Octave's binary format; in Octave, write it again with save -v7 or save -hdf5",
    (b"##fileformat=VCF",): (
        "a VCF file of genotypes; make a .bed file from it with plink --make-bed, which --kernel genomic takes"
    ),
    (b"%=SNX",): (
        "a SINEX file; write its SOLUTION/MATRIX block as lines of row, column and value, which bri reads as a list "
        "of entries"
    ),
}


def _is_matlab4(head: bytes, size: int) -> bool:
    for order, machine in (("<", 0), (">", 1)):
        kind, rows, columns, imaginary, length = struct.unpack(order + "5i", head[:20].ljust(20))
        coded = kind // 1000 == machine and kind // 100 % 10 == 0 and kind // 10 % 10 <= 5 and kind % 10 <= 2
        sized = rows > 0 and columns > 0 and rows * columns < size and imaginary in (0, 1) and 1 < length < 100
        if coded and sized and re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length]):
            return True
    return False


def _has_records(path: str, size: int) -> bool:
    """Fortran's unformatted files have each record's length before it and after it."""
    with open(path, "rb", buffering=0) as stream:
        for form in ("<i", ">i", "<q"):
            width = struct.calcsize(form)
            position = 0
            for _ in range(4):
                marker = files.bytes_at(stream.fileno(), width, position)
                length = abs(struct.unpack(form, marker.ljust(width))[0])
                if not 0 < length <= size - position - 2 * width:
                    break
                after = files.bytes_at(stream.fileno(), width, position + width + length)
                if abs(struct.unpack(form, after)[0]) != length:
                    break
                position = position + length + 2 * width
                if position == size:
                    return True
            else:
                return True
    return False


def by_signature(head: bytes) -> str | None:
    """What a file is that starts so, and what to do about it."""
    return next((what for signatures, what in _SIGNED.items() if head.startswith(signatures)), None)


def by_structure(path: str, head: bytes) -> str | None:
    size = os.path.getsize(path)
    if head[8:10] == b'{"' and 0 < int.from_bytes(head[:8], "little") < size:
        return "a safetensors file; load it with safetensors.numpy.load_file, and write the matrix with numpy.save"
    if _is_matlab4(head, size):
        return "a MAT-file of version 4; write it again with save -v7, or with scipy.io.loadmat and savemat"
    if _has_records(path, size):
        return (
            "a Fortran unformatted file, with record markers; read it with scipy.io.FortranFile and write the matrix "
            "with numpy.save, or have the program open it with access='stream'"
        )
    return None
