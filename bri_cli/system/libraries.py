"""Shared libraries that are loaded already."""

import ctypes
import os
from pathlib import Path

import numpy as np

from bri_cli import system


def numpys_openblas() -> ctypes.CDLL | None:
    """The one in NumPy's wheel for Windows, with 64-bit integers. SciPy's beside it takes 22 MiB more under Wine."""
    found = Path(np.__file__).parent.with_name("numpy.libs").glob("libscipy_openblas64_*.dll") if system.WINDOWS else ()
    library = next((ctypes.CDLL(os.fspath(path)) for path in found), None)
    return library if hasattr(library, "scipy_dgecon_64_") else None
