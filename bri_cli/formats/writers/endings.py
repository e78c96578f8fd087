"""Which writer an output's extension picks."""

import os

from bri_cli.errors import InputError
from bri_cli.formats.writers import giv, hdf5, market, matlab, npy, text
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


def writer_for(path: str, result: Result) -> Writer:
    kind = _WRITERS.get(os.path.splitext(path)[1].lower())
    if kind is None:
        raise InputError(f"the output {path} has no known extension; use one of {', '.join(_WRITERS)}.")
    return kind(result)
