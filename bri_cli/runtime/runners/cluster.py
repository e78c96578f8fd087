"""The Dask runner. Dask only places tasks: tiles travel through the shared scratch folder."""

import asyncio
import json
import logging
import os
import pickle
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from bri_cli.errors import ClusterError, ResourceError, missing_extra
from bri_cli.runtime.runners import worker
from bri_cli.runtime.runners.local import LocalRunner
from bri_cli.runtime.schedule import Done
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.store.resident import Resident
from bri_cli.runtime.tasks import Task
from bri_cli.system import process
from bri_cli.version import __version__

log = logging.getLogger("bri")
_TLS = "check its tls:// address, and ca-file, client.cert and client.key under distributed.comm.tls in Dask's settings"
_CONNECT_SECONDS = 5
_WORKER_SECONDS = 300  # how long the job waits without any worker


class Cluster:
    """A connection to a scheduler."""

    def __init__(self, workers: int | None, scheduler: str | None, threads: int) -> None:
        try:
            import dask
            import distributed
        except ImportError:
            raise missing_extra("--workers or --scheduler", "cluster") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        self._stack = ExitStack()
        security = _security(distributed)
        if workers:
            # Dask's profiler samples every 10 ms, on the cores that do the arithmetic.
            quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
            self._stack.enter_context(process.environment_kept())
            self._stack.enter_context(dask.config.set(quiet))
            address = self._stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=max(1, threads // workers),
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=0,
                    preload=[worker.__name__],
                    startup_information={"bri": worker.version},
                    silence_logs=logging.CRITICAL,
                    security=security if security.require_encryption else None,
                )
            )
        else:
            address = _address(str(scheduler))
        try:
            if scheduler:
                _knock(address, security)
            self.client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            self._stack.close()
            if security.require_encryption or str(address).startswith("tls:"):
                raise ClusterError(
                    f"no TLS connection to the Dask scheduler at {address} ({error}); {_TLS}."
                ) from error
            raise ClusterError(
                f"no Dask scheduler answers at {address}; start one with 'dask scheduler', or correct --scheduler "
                "(tls:// if it requires TLS)."
            ) from error
        self._stack.callback(self.client.close, timeout=2)
        self._last_seen = time.monotonic()
        if not self.workers():
            log.info("waiting for a Dask worker to join %s", address)
        try:
            while not self.workers():
                time.sleep(0.2)
        except BaseException:
            self.close()
            raise

    def workers(self) -> int:
        """How many there are now. Raises if the scheduler is gone, or none has been there for long."""
        try:
            count = len(self.client.nthreads()) if self.client.status == "running" else None
        except (OSError, RuntimeError, AttributeError):
            count = None
        if count is None:
            raise ResourceError("the connection to the Dask scheduler was lost; restart it.")
        if count:
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > _WORKER_SECONDS:
            raise ResourceError(f"the Dask scheduler has had no worker for {_WORKER_SECONDS} s; start some.")
        return count

    def close(self) -> None:
        with suppress(Exception):
            self._stack.close()


def _security(distributed: Any) -> Any:
    """From Dask's own configuration."""
    try:
        security = distributed.Security()
        security.get_connection_args("client")
    except (OSError, ValueError) as error:
        raise ClusterError(f"Dask's TLS settings cannot be used ({error}); {_TLS}.") from error
    return security


def _knock(address: str, security: Any) -> None:
    """A client that fails to connect prints tracebacks as it is collected, so a bare connection is tried first."""
    from distributed.comm import connect

    async def attempt() -> None:
        await (await connect(address, _CONNECT_SECONDS, **security.get_connection_args("client"))).close()

    with ThreadPoolExecutor(1) as pool:  # the caller may have an event loop of its own
        pool.submit(asyncio.run, attempt()).result()


def _address(scheduler: str) -> str:
    if not os.path.isfile(scheduler):
        if scheduler.endswith(".json"):
            raise ClusterError(f"the scheduler file {scheduler} does not exist; start the scheduler first.")
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_text())["address"])
    except (ValueError, KeyError, TypeError) as error:
        raise ClusterError(f"{scheduler} is not a Dask scheduler file; give one, or an address.") from error


class ClusterRunner:
    """Sends tasks to workers, except those that must stay `here`."""

    def __init__(self, cluster: Cluster, local: LocalRunner, scratch: str, resident: Resident) -> None:
        self._cluster = cluster
        self._local = local
        self._client = cluster.client
        self._running: dict[str, Any] = {}
        self._job = os.path.join(scratch, f"visible-{secrets.token_hex(4)}")
        Path(self._job).touch(0o600)
        self._check_workers()
        self._settings = self._job, __version__, resident.capacity, resident.slot_size, resident.dtype
        self.watch()

    def _check_workers(self) -> None:
        # A built-in, because a worker without bri could not unpickle a function of ours.
        installed = self._client.run(import_module, "bri_cli.errors", on_error="return")
        answers = dict.fromkeys(installed, "cannot import bri; install it there.")
        able = [address for address, answer in installed.items() if not isinstance(answer, Exception)]
        if able:
            answers |= self._client.run(worker.unfit, __version__, self._job, workers=able, on_error="return")
        for address, problem in answers.items():
            if isinstance(problem, str):
                raise ClusterError(f"the Dask worker at {address} {problem}")

    def has_room(self, task: Task) -> bool:
        return self._local.has_room(task) if task.here else len(self._running) < self._capacity

    def start(self, index: int, task: Task, soon: Sequence[Tile], done: Done) -> None:
        if task.here:
            return self._local.start(index, task, soon, done)
        key = f"bri-{secrets.token_hex(8)}"
        # As bytes, so that Dask does not search the task for keys of its own.
        call = partial(worker.work, pickle.dumps((task, *self._settings)))
        future = self._running[key] = self._client.submit(call, key=key, pure=False, priority=-index)
        future.add_done_callback(partial(self._finished, done))

    def _finished(self, done: Done, future: Any) -> None:
        failure: BaseException | None = None
        if future.status not in ("finished", "lost"):  # a lost result was None, and its tiles are on disk
            failure = ResourceError("the Dask cluster dropped a task; check its scheduler and workers.")
            with suppress(Exception):
                error = future.exception(timeout=_CONNECT_SECONDS)
                if error and not type(error).__module__.startswith("distributed"):
                    failure = error
        self._running.pop(future.key, None)
        future.release()
        done(failure)

    def watch(self) -> None:
        self._capacity = 2 * max(1, self._cluster.workers())  # one running and one waiting on each

    def abandon(self) -> None:
        for future in list(self._running.values()):
            with suppress(Exception):
                future.release()
        self._running.clear()
        self._local.abandon()

    def close(self) -> int:
        """Returns the bytes that the living workers have moved for this job."""
        answers = {}
        with suppress(Exception):
            answers = self._client.run(worker.traffic, self._job, on_error="return")
            self._client.run(worker.release, self._job, on_error="ignore")
        Path(self._job).unlink(missing_ok=True)
        return sum(answer for answer in answers.values() if isinstance(answer, int))
