"""Where a job keeps what outlives an interruption: in a scratch folder, or behind the numbers of its partial output."""

import logging
import os
import secrets
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.source import Source
from bri_cli.job.identity import Identity
from bri_cli.job.output.file import File
from bri_cli.job.output.staging import Named, Output
from bri_cli.job.report import Report
from bri_cli.methods.common.engine import Engine
from bri_cli.notices import warn
from bri_cli.runtime import spool
from bri_cli.runtime.store.ledger import Ledger
from bri_cli.runtime.store.state import State, digest, is_state_folder, manifest_of, peek, remove_if_bare, state_folder
from bri_cli.system import files
from bri_cli.system.locks import Busy
from bri_cli.units import size

log = logging.getLogger("bri")
Earlier = dict[str, Any] | None  # what an earlier run of the same job left


class Keeper:
    """For a job without a scratch folder. Only one that writes a file has anywhere to keep its ledger."""

    folder = ""
    unproven = False  # the work was begun with files elsewhere, which only seem to be the same

    def __init__(self, identity: Identity, output: Output, parent: str) -> None:
        self.identity = identity
        self.output = output
        self.parent = parent
        self.ledger = Ledger()
        self._copies: list[RawFile] = []

    @property
    def lasts(self) -> bool:
        return isinstance(self.output, File)

    def exists(self) -> bool:
        return isinstance(self.output, File) and os.path.exists(self.output.partial)

    def is_sealed(self) -> bool:
        return False

    def take(self, *, checkable: bool) -> Earlier:
        """Once the output is claimed. Only `checkable` work is taken over from files that may not be the same."""
        output = self.output
        if not (isinstance(output, File) and output.lock):
            return None
        descriptor = output.lock.descriptor
        identity = self.identity
        self.ledger = Ledger(descriptor, output.end, identity.here)
        if not self.ledger.found:
            other = files.bytes_at(descriptor, len(identity.here), output.end).decode("ascii", "replace")
            entries = Ledger(descriptor, output.end, other).entries
            if not (
                self._has_moved({name: str(x) for name, x in entries.get("origin", {}).items()}) and identity.is_exact
            ):
                return None
            self.ledger.rewrite(entries)
        return {}

    def _origin(self) -> dict[str, str]:
        name = os.path.basename(self.output.path)
        return {"anywhere": self.identity.anywhere, "place": self.identity.place, "output": name}

    def _has_moved(self, origin: dict[str, Any]) -> bool:
        same = origin.get("output") == os.path.basename(self.output.path) and origin["place"] != self.identity.place
        return same and origin["anywhere"] == self.identity.anywhere

    def start(self, engine: Engine, earlier: Earlier, method: str) -> None:
        self.output.stage(self.parent, resume=earlier is not None)
        if earlier is None:
            self.ledger.rewrite(
                {"origin": {name: np.asarray(x) for name, x in self._origin().items()}} if self.lasts else {}
            )
        engine.ledger = self.ledger

    def readable(self, matrix: Source, name: str, engine: Engine, *, travels: bool) -> Source:
        """Fit to be read many times, in any order."""
        if spool.is_read_in_place(matrix):
            return matrix
        needed = spool.spool_bytes(matrix)
        if needed > spool.HELD:
            warn(
                f"{matrix.name} can only be read in order, so it is copied to a nameless temporary file of "
                f"{size(needed)} in {self.parent}; HDF5 or .npy input needs none."
            )
        return spool.with_random_access(matrix, self.parent, spool.HELD, engine.progress)

    def own(self, file: RawFile) -> RawFile:
        """A file in the scratch folder, to be closed before that is emptied."""
        self._copies.append(file)
        return file

    def sealed_report(self, earlier: Earlier) -> Report | None:
        """If an earlier run finished the output, and was stopped before it had published it or cleaned up."""
        return None

    def publish(self, report: Report, *, again: bool) -> None:
        """Give a sealed output its name. That may be tried `again` after an earlier run."""
        try:
            self.output.publish(report)
        except BaseException:
            if isinstance(self.output, Named) and self.output.lock and self.output.lock.in_place():
                self.ledger.rewrite(self.ledger.entries)  # sealing removed it
            raise

    def close(self, *, keep: bool) -> None:
        pass


class Scratch(Keeper):
    lasts = True
    state: State

    def __init__(self, identity: Identity, output: Output, parent: str, key: object) -> None:
        super().__init__(identity, output, parent)
        self.folder = state_folder(parent, key)

    def exists(self) -> bool:
        return os.path.exists(self.folder)

    def is_sealed(self) -> bool:
        remove_if_bare(self.folder)
        return "sealed" in (peek(self.folder, self.identity.here) or {})

    def _fetch_moved(self) -> None:
        """A folder's name follows from the output's path, so one that has moved with its files has another."""
        for name in filter(is_state_folder, os.listdir(self.parent)):
            other = os.path.join(self.parent, name)
            manifest = manifest_of(other)
            if self._has_moved(manifest) and manifest["home"] != digest(os.path.realpath(other)) and not self.exists():
                with suppress(Busy, InputError, OSError):
                    State(other).close(keep=True)
                    os.rename(other, self.folder)

    def take(self, *, checkable: bool) -> Earlier:
        os.makedirs(self.parent, exist_ok=True)
        if self.output.path:
            self._fetch_moved()
        try:
            self.state = State(self.folder)
        except Busy:
            if self.output.path:
                raise InputError(f"another bri job is using {self.folder}; wait for it to end.") from None
            self.state = State(state_folder(self.parent, secrets.token_hex(8)))  # the same question, asked twice
            self.folder = self.state.folder
        manifest = manifest_of(self.folder)
        if self._has_moved(manifest) and (checkable or self.identity.is_exact):
            self.state.manifest = manifest
            self.state.update(identity=self.identity.here, unproven=not self.identity.is_exact, **self._origin())
        earlier = peek(self.folder, self.identity.here)
        if not earlier and any(name.endswith(".json") for name in os.listdir(self.folder)):
            warn(f"{self.folder} was for another input or other options, or is damaged; starting afresh.")
        return earlier

    def _origin(self) -> dict[str, str]:
        return super()._origin() | {"home": digest(os.path.realpath(self.folder))} if self.output.path else {}

    def start(self, engine: Engine, earlier: Earlier, method: str) -> None:
        engine.state = self.state
        self.unproven = bool(earlier and earlier.get("unproven"))
        engine.checkpoints.drop()
        self._close_copies()
        if earlier:
            log.info("resuming from %s", self.folder)
            self.state.resume(earlier)
            self.state.upgrade(len(engine.grid))
        else:
            layout = {"method": method, "tile": engine.grid.tile, "blocking": asdict(engine.blocking)}
            self.state.start(self.identity.here, **layout, **self._origin())
        self.output.stage(self.parent, resume=bool(earlier))

    def readable(self, matrix: Source, name: str, engine: Engine, *, travels: bool) -> Source:
        if not travels and spool.spool_bytes(matrix) <= spool.SMALL_SPOOL:
            return spool.with_random_access(matrix, self.parent, spool.SMALL_SPOOL)
        engine.on_work()
        path = engine.root(name + "-moved" * self.unproven)
        return matrix.rebased(self.own(spool.kept_copy(matrix, path, engine.progress)))

    def _close_copies(self) -> None:
        while self._copies:  # Windows moves no folder with an open file in it
            self._copies.pop().close()

    def sealed_report(self, earlier: Earlier) -> Report | None:
        output = self.output
        if not (isinstance(output, Named) and earlier and "sealed" in earlier):
            return None
        if not any(output.is_sealed_as(earlier["sealed"], path) for path in (output.ready, output.path)):
            output.require_free()
            return None
        self.state.manifest = earlier
        return Report.from_dict(earlier["report"] | {"resumed": True})

    def publish(self, report: Report, *, again: bool) -> None:
        output = self.output
        assert isinstance(output, Named)
        if not again:
            self.state.update(sealed=output.mark(output.ready), report=report.as_dict())
        self._close_copies()
        self.state.empty(keep_manifest=True)
        if os.path.exists(output.ready) and not output.is_sealed_as(self.state.manifest["sealed"], output.path):
            output.publish(report)

    def close(self, *, keep: bool) -> None:
        self._close_copies()
        self.state.close(keep)
