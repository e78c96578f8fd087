"""A job's scratch folder: whose it is, what it was computed from, and how to continue it."""

import json
import os
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

import xxhash

from bri_cli.errors import InputError
from bri_cli.runtime.store.journal import Journal, mark
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.tiles import SPARE
from bri_cli.system import files
from bri_cli.system.locks import Busy, Lock

# Tile names and the order of each phase's tasks belong to this format: a journal counts on both.
STATE_VERSION = 2
_LOCK, _MANIFEST = "bri.lock", "job.json"


def digest(value: object) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(value, sort_keys=True).encode())


def state_folder(parent: str, key: object) -> str:
    return os.path.join(os.path.abspath(parent), f"bri-scratch-{digest(key)[:12]}")


def is_state_folder(name: str) -> bool:
    return name.startswith("bri-scratch-")


def read_note(path: str) -> dict[str, Any] | None:
    """What `write_note` wrote; None if it is absent or damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        note: dict[str, Any] = json.loads(Path(path).read_bytes())
        checksum = note.pop("checksum")
        if checksum == digest(note):
            return note
    return None


def write_note(path: str, note: dict[str, Any]) -> None:
    """A small JSON file, which appears whole."""
    with open(path + ".partial", "w") as stream:
        json.dump({**note, "checksum": digest(note)}, stream, indent=1)
    os.replace(path + ".partial", path)


def manifest_of(folder: str) -> dict[str, Any]:
    return read_note(os.path.join(folder, _MANIFEST)) or {}


def peek(folder: str, identity: str) -> dict[str, Any] | None:
    """The manifest of an interrupted job that this one can continue."""
    manifest = manifest_of(folder)
    if manifest and manifest["version"] > STATE_VERSION:
        raise InputError(f"{folder} holds a job from a newer bri; upgrade, or delete it to start afresh.")
    if not manifest or manifest["identity"] != identity:
        return None
    return manifest if "blocking" in manifest else manifest | {"blocking": {"threads": manifest.get("width", 1)}}


def disk_usage(folder: str) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += files.allocated_bytes(os.lstat(os.path.join(parent, name)))
    return total


def remove_if_bare(folder: str) -> None:
    """A job that was killed in its very last steps leaves its folder with at most the lock in it."""
    with suppress(OSError, Busy, InputError):
        if set(os.listdir(folder)) <= {_LOCK}:
            state = State(folder)
            state.close(keep=os.path.exists(state.path(_MANIFEST)))


class State:
    def __init__(self, folder: str) -> None:
        """Take the folder, making it if need be. Raises `Busy` if another job has it."""
        self.folder = folder
        self.manifest: dict[str, Any] = {}
        while True:
            with suppress(FileExistsError):
                os.mkdir(folder, 0o700)
            try:
                status = os.lstat(folder)
                names = os.listdir(folder)
                used = not all(map(files.is_litter, names)) and not {_LOCK, _MANIFEST} & set(names)
                if used or not stat.S_ISDIR(status.st_mode) or files.others_may_write(folder):
                    raise InputError(f"{folder} is not bri's own; move it, or choose another --scratch.")
                self._lock = Lock(self.path(_LOCK))
                return
            except FileNotFoundError:  # its last job was just removing it
                if not os.path.isdir(os.path.dirname(folder)) or os.path.islink(folder):
                    raise

    def path(self, name: str) -> str:
        return os.path.join(self.folder, name)

    @property
    def root(self) -> Shelf:
        """Its name is new at every fresh start, so tiles of an earlier one can never be taken for its own."""
        return Shelf(self.path(self.manifest["token"]))

    def start(self, identity: str, **facts: Any) -> None:
        self.empty()
        self.manifest = {"version": STATE_VERSION, "identity": identity, "token": secrets.token_hex(6)}
        self.update(**facts)
        self.resume(self.manifest)

    def resume(self, manifest: dict[str, Any]) -> None:
        self.manifest = manifest
        for folder in (self.path(SPARE), self.root.folder):
            os.makedirs(folder, 0o700, exist_ok=True)
        for partial in Path(self.folder).glob("*/*.partial"):
            partial.unlink(missing_ok=True)

    def upgrade(self, rows: int) -> None:
        """Format 1 read the `rows` tile rows of its input in another order, and compared triangles on the way."""
        if self.manifest["version"] == 1:
            for path in Path(self.folder).glob("*/journal.read"):
                if all(row in Journal(str(path)) for row in range(rows)):
                    mark(str(path.with_suffix(".compare")), range(rows))
                else:
                    path.unlink()
            self.update(version=STATE_VERSION)

    def update(self, **facts: Any) -> None:
        self.manifest |= facts
        write_note(self.path(_MANIFEST), self.manifest)

    def make(self, shelf: Shelf) -> Shelf:
        os.makedirs(shelf.folder, 0o700, exist_ok=True)
        return shelf

    def drop(self, shelf: Shelf) -> None:
        """Remove a shelf and its parts."""
        own = os.path.basename(shelf.folder)
        for name in os.listdir(self.folder):
            if name == own or name.startswith(own + "-"):
                self._remove(name)
        self.drop_spares()

    def used_bytes(self) -> int:
        """Without the spare files, which new tiles take over."""
        return disk_usage(self.folder) - disk_usage(self.path(SPARE))

    def drop_spares(self) -> None:
        for spare in Path(self.path(SPARE)).glob("*"):
            spare.unlink(missing_ok=True)

    def _remove(self, name: str) -> None:
        path = self.path(name)
        if os.path.isdir(path) and not os.path.islink(path):
            # Renamed first: a journal must not outlive its tiles, and a late worker must find no folder.
            doomed = self.path(f"removed-{secrets.token_hex(4)}")
            os.rename(path, doomed)
            shutil.rmtree(doomed, ignore_errors=True)
        else:
            os.unlink(path)

    def empty(self, keep_manifest: bool = False) -> None:
        for name in sorted(os.listdir(self.folder), key=lambda name: name != _MANIFEST):
            if not name.startswith(_LOCK) and not (keep_manifest and name == _MANIFEST):
                self._remove(name)

    def close(self, keep: bool) -> None:
        try:
            if not keep:
                self.empty(keep_manifest=True)
                for name in (_MANIFEST, _LOCK):
                    Path(self.path(name)).unlink(missing_ok=True)
        finally:
            self._lock.release()
        if not keep:
            with suppress(OSError):  # another job has just taken it
                os.rmdir(self.folder)
