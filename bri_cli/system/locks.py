"""Exclusive use of a file, given up when its process ends in any way."""

import os
import socket
from contextlib import suppress
from pathlib import Path

import psutil

from bri_cli.system import files


class Busy(Exception):
    """Another job holds the lock. The argument, if any, is a file that says so."""


class Lock:
    def __init__(self, path: str, mode: int = 0o600) -> None:
        """Open `path`, creating it if need be, and hold it until `release`."""
        self.path = path
        self._claim = ""
        while True:
            self.descriptor = files.open_file(path, files.CREATE, mode)
            try:
                self._acquire()
                if self.in_place():  # else its last holder removed or renamed it meanwhile
                    return
            except BaseException:
                os.close(self.descriptor)
                raise
            self.release()

    def in_place(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self.descriptor), os.stat(self.path))
        except FileNotFoundError:
            return False

    def _acquire(self) -> None:
        locked = files.try_lock(self.descriptor)
        if locked is None:
            self._claim_by_name()
        elif not locked:
            raise Busy

    def _claim_by_name(self) -> None:
        """Without locks: a file that names its owner, which only the owner's host can show to be dead."""
        claim = self.path + ".owner"
        host = socket.gethostname()
        with suppress(FileNotFoundError):
            owner, _, pid = (os.readlink(claim) if os.path.islink(claim) else Path(claim).read_text()).rpartition(":")
            if owner == host and pid.isdecimal() and not psutil.pid_exists(int(pid)):
                os.unlink(claim)
        try:
            try:
                os.symlink(f"{host}:{os.getpid()}", claim)  # which appears whole
            except FileExistsError:
                raise
            except OSError:  # there are no links either
                with open(claim, "x") as stream:
                    stream.write(f"{host}:{os.getpid()}")
        except FileExistsError:
            raise Busy(claim) from None
        self._claim = claim

    def release(self) -> None:
        if self._claim:
            with suppress(FileNotFoundError):
                os.unlink(self._claim)
            self._claim = ""
        os.close(self.descriptor)
