"""What runs inside a Dask worker."""

import os
import pickle
import signal
import threading
from collections import Counter
from importlib import import_module

from bri_cli.errors import ClusterError
from bri_cli.runtime import meter
from bri_cli.runtime.store.resident import Resident
from bri_cli.runtime.workspace import Workspace
from bri_cli.system import blas_threads, process
from bri_cli.version import __version__

# One task at a time holds the one workspace, which keeps the worker within the block bound.
_turn = threading.Lock()
_workspaces: dict[str, Workspace] = {}
_traffic: Counter[str] = Counter()


def dask_setup(worker: object) -> None:
    """Dask calls this in the workers that bri starts. Ctrl-C reaches them too, but the job shuts them down."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def unfit(version: str, marker: str) -> str | None:
    """Why this worker cannot serve the job whose scratch folder holds the file `marker`."""
    if version != __version__:
        return f"runs bri {__version__}, not {version}; install the same version everywhere."
    if not os.access(marker, os.R_OK | os.W_OK):
        return f"cannot use {os.path.dirname(marker)}; give --scratch a folder that all workers share."
    return None


def work(message: bytes) -> None:
    task, marker, version, *room = pickle.loads(message)
    with _turn:
        if marker not in _workspaces:
            problem = unfit(version, marker)
            if problem:  # it may have joined after the first check
                raise ClusterError(f"a Dask worker {problem}")
            for earlier in list(_workspaces):
                release(earlier)
            _workspaces[marker] = Workspace(Resident(*room))
        before = meter.traffic() or 0
        try:
            with blas_threads.limited(import_module("distributed").get_worker().state.nthreads):
                _workspaces[marker].run(task.run, task.reads)
        finally:
            _workspaces[marker].resident.clear()  # the job may release or rewrite any of them now
            _traffic[marker] += (meter.traffic() or 0) - before


def traffic(marker: str) -> int:
    return _traffic.pop(marker, 0)


def release(marker: str) -> None:
    _workspaces.pop(marker, None)


def version(_: object) -> str:
    """A local worker is started with this function, and so imports this module before it runs."""
    return __version__


process.mend_dasks_clock()
