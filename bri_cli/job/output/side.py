"""A small table that a job writes beside its output."""

import os
from collections.abc import Iterable, Sequence

from bri_cli.errors import InputError
from bri_cli.formats.writers.text import write_rows
from bri_cli.job.output.staging import Named
from bri_cli.options import Path
from bri_cli.system import files

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


class SideTable:
    def __init__(self, option: str, path: Path, others: Sequence[str]) -> None:
        """`others` are the files that the job reads or writes."""
        self.path = os.fspath(path)
        self.delimiter = _DELIMITERS.get(os.path.splitext(self.path)[1].lower(), "")
        folder = os.path.dirname(self.path) or "."
        if not self.delimiter:
            raise InputError(f"{option} {self.path} has no known extension; use .csv or .tsv.")
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)):
            raise InputError(f"the folder of {option} {self.path} does not exist or is not writable; choose another.")
        if os.path.realpath(self.path) in map(os.path.realpath, others) or os.path.isdir(self.path):
            raise InputError(f"{option} {self.path} would replace another file of this job; choose another name.")

    def require_free(self) -> None:
        if os.path.lexists(self.path):
            raise InputError(f"{self.path} already exists; add --force to replace it, or choose another name.")

    def write(self, header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
        """It appears whole."""
        folder, name = os.path.split(self.path)
        partial = os.path.join(folder, f".{name}.bri-partial")
        with open(partial, "w", encoding="utf-8", newline="") as stream:
            write_rows(stream, [header], self.delimiter)
            write_rows(stream, rows, self.delimiter)
        files.sync_path(partial)
        Named.rename(partial, self.path)
