"""What tells one job from another, so that saved work is continued only by the job that began it."""

import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import xxhash

from bri_cli.errors import InputError
from bri_cli.formats.source import Origin, Source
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
    total = xxhash.xxh3_128()
    size = os.path.getsize(path)
    with open(path, "rb", buffering=0) as stream:
        for start in range(0, size, _SAMPLE * 16 if size <= _WHOLE else size // _SAMPLES):
            stream.seek(start)
            total.update(stream.read(_SAMPLE * 16 if size <= _WHOLE else _SAMPLE))
    return f"{size}:{total.hexdigest()}"


def _mark(origin: Origin) -> str:
    if not origin.is_watched:  # a caller's array may have changed unseen, so it is never the same twice
        return secrets.token_hex(8)
    return origin.checksum or fingerprint(origin.files)


class Identity:
    """`here` holds while the inputs stay where and as they are. `anywhere` holds after they have moved."""

    def __init__(self, recipe: list[object], problem: Problem, inputs: Sequence[Source]) -> None:
        origins = [source.origin for source in inputs]
        self.recipe = digest(recipe)
        self.watched = all(origin.is_watched for origin in origins)
        self._files = {file: fingerprint((file,)) for origin in origins for file in origin.files}

        shelf = [os.path.basename(problem.factors.shelf.folder)] if problem.factors else []
        roster = problem.roster
        rows = []
        if roster and not (roster.is_whole and roster.file_order is None):
            rows = [digest(roster.rows.tolist())]

        self.here = digest([self.recipe, shelf + list(map(_mark, origins)) + rows])
        self.place = digest(list(map(os.path.realpath, self._files)))
        self._rest = [self.recipe, shelf, rows, [origin.checksum for origin in origins]]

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
