"""The names of tiles, and of the sets in which they are kept."""

import os
import sys
from dataclasses import dataclass
from typing import NewType

Tile = NewType("Tile", str)


@dataclass(frozen=True)
class Shelf:
    """A folder of tiles that are kept or dropped together. Calling it names one."""

    folder: str

    def __call__(self, *parts: object) -> Tile:
        return Tile(sys.intern(self.folder + os.sep + ".".join(map(str, parts))))

    def part(self, name: str) -> "Shelf":
        return Shelf(f"{self.folder}-{name}")

    def holds(self, path: str) -> bool:
        """Is `path` on this shelf, or on one of its parts?"""
        return path.startswith((self.folder + os.sep, self.folder + "-"))
