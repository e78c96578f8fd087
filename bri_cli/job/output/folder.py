"""A factor folder as a job's output."""

import os
import shutil
import stat
from collections.abc import Callable, Sequence

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.storage import Held
from bri_cli.formats.writers.result import Result
from bri_cli.job import factor_folder
from bri_cli.job.output.staging import Named
from bri_cli.job.report import Report
from bri_cli.runtime.store.state import is_state_folder
from bri_cli.system import files

_STAGED = ".factors.bri-"


class Folder(Named):
    """A new folder appears by one rename. One that exists may be a mount point, so it is filled from inside.

    There the manifest, which names the shelf, moves last.
    """

    stored: factor_folder.Contents

    def __init__(self, result: Result, path: str, inputs: Sequence[str], force: bool) -> None:
        self.exists = os.path.isdir(path)
        super().__init__(result, path, inputs, force)

    def expect_factors(self, count: int) -> bool:
        self.disk = count
        return True

    def staging_place(self) -> tuple[str, str]:
        parent, name = super().staging_place()
        begun_beside = os.path.lexists(os.path.join(parent, f".{name}.bri-partial"))
        return (self.path, "factors") if self.exists and not begun_beside else (parent, name)

    def _entries(self) -> list[str]:
        names = os.listdir(self.path) if os.path.isdir(self.path) else []
        ours = [name for name in names if name.startswith(_STAGED) or is_state_folder(name) or files.is_litter(name)]
        return [os.path.join(self.path, name) for name in names if name not in ours]

    def require_free(self) -> None:
        """An empty folder is free, and --force replaces nothing but a factor folder."""
        entries = self._entries()
        if os.path.exists(self.path) and not (os.path.isdir(self.path) and all(map(factor_folder.is_own, entries))):
            raise InputError(f"{self.given} already exists and is not just a factor folder; choose another name.")
        if os.path.exists(os.path.join(self.path, factor_folder.MANIFEST)) or (
            entries and not os.path.isdir(self.ready)
        ):
            super().require_free()

    def traffic(self) -> int:
        return 0  # the tiles are linked

    def stage(self, scratch: str, *, resume: bool) -> None:
        self.discard_ready()
        self.values = Held(np.zeros((0, 0)))

    def seal(self, report: Callable[[], Report]) -> Report:
        assert self.lock
        # The partial file was made with the user's umask, and the scratch tiles were not.
        factor_folder.save(self.ready, self.stored, stat.S_IMODE(os.fstat(self.lock.descriptor).st_mode))
        return report()

    @staticmethod
    def mark(path: str) -> list[int] | None:
        return Named.mark(os.path.join(path, factor_folder.MANIFEST))

    def is_sealed_as(self, mark: list[int], path: str) -> bool:
        return mark in (self.mark(path), Named.mark(path))  # version 1 marked the folder itself

    def publish(self, report: Report) -> None:
        self.require_free()
        if not os.path.isdir(self.path):
            os.rename(self.ready, self.path)
            return self.sync_parent()
        shelf = factor_folder.shelf_name(self.ready)
        for name in sorted(os.listdir(self.ready), key=factor_folder.MANIFEST.__eq__):
            target = os.path.join(self.path, name)
            if os.path.isdir(target):
                shutil.rmtree(target)
            os.replace(os.path.join(self.ready, name), target)
        for entry in self._entries():
            if os.path.isdir(entry) and os.path.basename(entry) != shelf:
                shutil.rmtree(entry)
        files.sync_path(self.path)
