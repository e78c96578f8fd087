"""How many threads BLAS may use.

Some libraries keep one limit for the whole process (OpenBLAS with its own threads), and others keep one for each thread
(MKL, and OpenBLAS with OpenMP). Which is which also depends on the version of threadpoolctl. So everything here works
for both kinds, without asking.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@dataclass(eq=False)
class _Limit:
    thread: int
    count: int


_lock = threading.Lock()
_in_force: list[_Limit] = []  # the latest last
_original: list[int] = []  # each library's count before the first of those


@cache
def _libraries() -> Any:
    """NumPy's and SciPy's, which are loaded by now. Finding them takes milliseconds, too long for every step."""
    return ThreadpoolController().select(user_api="blas")


def _counts() -> list[int]:
    return [library.num_threads for library in _libraries().lib_controllers]


def _set(counts: list[int]) -> None:
    for library, count in zip(_libraries().lib_controllers, counts):
        if library.num_threads != count:
            library.set_num_threads(count)


def _wanted() -> list[int]:
    if _in_force:
        return [_in_force[-1].count] * len(_original)
    return _original


@contextmanager
def limited(count: int) -> Iterator[None]:
    """Limit BLAS to `count` threads, here and in the threads that `follow`. Limits may nest and overlap."""
    limit = _Limit(threading.get_ident(), count)
    with _lock:
        if not _in_force:
            _original[:] = _counts()
        own = _libraries().limit(limits=count)
        _in_force.append(limit)

    try:
        yield
    finally:
        with _lock:
            _in_force.remove(limit)
            own.restore_original_limits()

            # If another job overlapped with this one, that was wrong for a limit on the whole process. A passing
            # thread corrects just those, since a limit that is kept for each thread ends with it.
            is_outermost = all(other.thread != limit.thread for other in _in_force)
            if is_outermost and _counts() != _wanted():
                passing = threading.Thread(target=_set, args=(_wanted(),))
                passing.start()
                passing.join()


def follow() -> None:
    """Take over the latest limit, in one of bri's own threads."""
    with _lock:
        if _in_force:
            _set(_wanted())
