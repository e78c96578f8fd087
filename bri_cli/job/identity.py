"""What tells one job from another, so that saved work is continued only by the job that began it."""

import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import xxhash

from bri_cli.errors import InputError
from bri_cli.formats.matrix import Matrix
from bri_cli.job.input.problem import Problem
from bri_cli.runtime.store.state import digest
from bri_cli.system.files import changed_at
from bri_cli.units import MIB

_WHOLE, _SAMPLES, _SAMPLE = 4 * MIB, 64, 4096  # a larger file is known by so many samples of so many bytes


def _members(paths: Sequence[str]) -> list[str]:
    inside = ([os.path.join(parent, name) for parent, _, names in os.walk(path) for name in names] for path in paths)
    return [name for path, names in zip(paths, inside) for name in sorted(names or [path])]


def fingerprint(files: tuple[str, ...]) -> str:
    """Changes whenever one of the files does. A copy may set mtime back, but not the time of the change."""
    marks = []
    for name in _members(files):
        with suppress(FileNotFoundError):
            status = os.stat(name)
            marks.append(digest([os.path.realpath(name), status.st_size, status.st_mtime_ns, changed_at(name)]))
    return digest(marks)


def _contents(path: str) -> str:
    total, size = xxhash.xxh3_128(), os.path.getsize(path)
    with open(path, "rb", buffering=0) as stream:
        for start in range(0, size, _SAMPLE * 16 if size <= _WHOLE else size // _SAMPLES):
            stream.seek(start)
            total.update(stream.read(_SAMPLE * 16 if size <= _WHOLE else _SAMPLE))
    return f"{size}:{total.hexdigest()}"


class Identity:
    def __init__(self, recipe: list[object], problem: Problem, inputs: Sequence[Matrix]) -> None:
        self.recipe, self.watched = digest(recipe), all(matrix.watched for matrix in inputs)
        self._files = {file: fingerprint((file,)) for matrix in inputs for file in matrix.files}
        shelf = [os.path.basename(problem.factors.shelf.folder)] if problem.factors else []
        # A caller's array may have changed unseen, so it is never the same twice.
        marks = [(x.contents or fingerprint(x.files)) if x.watched else secrets.token_hex(8) for x in inputs]
        roster = problem.roster
        rows = [digest(roster.rows.tolist())] if roster and not (roster.is_whole and roster.file_order is None) else []
        self.here = digest([self.recipe, shelf + marks + rows])
        self.place = digest(list(map(os.path.realpath, self._files)))
        self._rest = [self.recipe, shelf, rows, [matrix.contents for matrix in inputs]]

    @cached_property
    def _plain(self) -> list[str]:
        return [name for name in _members(list(self._files)) if os.path.isfile(name)]

    @cached_property
    def anywhere(self) -> str:
        """The same after its files have moved, even to another system. Unless it `is_exact`, that is only likely."""
        return digest([self._rest, list(map(_contents, self._plain[:_SAMPLES]))]) if self.watched else self.here

    @property
    def is_exact(self) -> bool:
        return len(self._plain) <= _SAMPLES and all(os.path.getsize(name) <= _WHOLE for name in self._plain)

    def require_at_rest(self) -> None:
        for file, before in self._files.items():
            if fingerprint((file,)) != before:
                raise InputError(f"{file} changed while bri was reading it; run again when it is at rest.")
