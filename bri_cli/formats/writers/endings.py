"""Which writer an output's extension picks."""

import os

from bri_cli.errors import InputError
from bri_cli.formats.writers import giv, hdf5, market, matlab, npy, sparse, text
from bri_cli.formats.writers.result import Result, Writer

_WRITERS: dict[str, type[Writer]] = {
    ".h5": hdf5.Hdf5,
    ".npy": npy.Npy,
    ".csv": text.Delimited,
    ".tsv": text.Tabbed,
    ".mat": matlab.Matlab,
    ".mtx": market.Market,
    ".giv": giv.Giv,
    ".hdf5": hdf5.Hdf5,
    ".hdf": hdf5.Hdf5,
}


_SPARSE_WRITERS: dict[str, type[Writer]] = {".mtx": sparse.Coordinates, ".npz": sparse.Npz}


def writer_for(path: str, result: Result) -> Writer:
    ending = os.path.splitext(path)[1].lower()
    if result.pattern is not None:
        if ending not in _SPARSE_WRITERS:
            raise InputError(f"--pattern writes a sparse matrix, which {path} cannot hold; use .mtx or .npz.")
        return _SPARSE_WRITERS[ending](result)
    if ending not in _WRITERS:
        raise InputError(f"the output {path} has no known extension; use one of {', '.join(_WRITERS)}.")
    return _WRITERS[ending](result)
