"""Input that cannot be read twice, or only slowly, is copied to a file without a name."""

import os
import tempfile
from collections.abc import Iterable
from typing import IO, Self

import xxhash


def nameless_file(folder: str) -> IO[bytes]:
    while not os.path.isdir(folder):  # a scratch folder that is yet to be made
        folder = os.path.dirname(os.path.abspath(folder))
    return tempfile.TemporaryFile(dir=folder)


class Nameless(str):
    """The path of such a copy, which vanishes with the process. In a message it shows as what the user gave."""

    shown: str
    checksum: str
    file: IO[bytes]

    @classmethod
    def of(cls, parts: Iterable[bytes], shown: str, folder: str) -> Self:
        file, digest = nameless_file(folder), xxhash.xxh3_128()
        for part in parts:
            file.write(part)
            digest.update(part)
        file.flush()
        path = cls(f"/dev/fd/{file.fileno()}")
        path.shown, path.checksum, path.file = shown, digest.hexdigest(), file
        return path

    def __str__(self) -> str:
        return self.shown

    def __format__(self, form: str) -> str:
        return format(self.shown, form)

    def __del__(self) -> None:
        self.file.close()
