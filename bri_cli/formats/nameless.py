"""Input that cannot be read twice, or only slowly, is copied to a file without a name."""

from collections.abc import Iterable
from typing import Self

import xxhash

from bri_cli.system import files


class Nameless(str):
    """The path of such a copy, which vanishes with the process. In a message it shows as what the user gave."""

    shown: str
    checksum: str
    sources: tuple[str, ...]  # the files that it was made from
    file: files.Temporary

    @classmethod
    def of(cls, parts: Iterable[bytes], shown: str, folder: str, sources: tuple[str, ...] = ()) -> Self:
        file = files.Temporary(folder)
        digest = xxhash.xxh3_128()
        with open(file.descriptor, "wb", closefd=False) as stream:
            for part in parts:
                stream.write(part)
                digest.update(part)
        path = cls(file.path)
        path.shown = shown
        path.checksum = digest.hexdigest()
        path.file = file
        path.sources = sources
        return path

    def read(self, count: int) -> bytes:
        with open(self, "rb") as stream:
            return stream.read(count)

    def __str__(self) -> str:
        return self.shown

    def __format__(self, form: str) -> str:
        return format(self.shown, form)
