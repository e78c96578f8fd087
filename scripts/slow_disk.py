"""Run bri on an emulated disk: slow_disk.py MB_PER_SECOND invert IN OUT [OPTIONS]

Every tile, the input and the output share one queue, which moves so many bytes a second and caches nothing. A read
waits for its turn, unless it was announced early enough. A write returns at once while under 256 MiB are waiting.
"""

import os
import sys
import threading
import time

os.environ |= {"OPENBLAS_NUM_THREADS": "1", "BRI_DROP_CACHE": "1"}

from bri_cli.cli.main import main
from bri_cli.formats.binary.raw import RawFile
from bri_cli.runtime.store import tiles

RATE, BACKLOG = float(sys.argv.pop(1)) * 1e6, 256 << 20
lock, free_at, announced = threading.Lock(), 0.0, {}


def queue(count):
    """When these bytes will have been moved."""
    global free_at
    with lock:
        free_at = max(free_at, time.monotonic()) + count / RATE
        return free_at


def wait(until):
    if (seconds := until - time.monotonic()) > 0:
        time.sleep(seconds)


def before(owner, name, action):
    function = getattr(owner, name)
    setattr(owner, name, lambda *args, **options: (action(*args), function(*args, **options))[1])


def announce(tile, *_):
    if tile not in announced and os.path.exists(tile):
        announced[tile] = queue(os.path.getsize(tile))


def read(tile, *_):
    announce(tile)
    wait(announced.pop(tile, 0))


def read_part(reader, into):
    wait(announced.get(reader.tile, 0) - (reader.size - reader.done - len(into)) / RATE)
    if reader.done + len(into) >= reader.size:
        announced.pop(reader.tile, None)


before(tiles, "read_ahead", announce)
before(tiles, "read", read)
before(tiles.Reader, "read", read_part)
before(tiles, "write", lambda tile, rows, columns, data, *_: wait(queue(len(data)) - BACKLOG / RATE))
before(RawFile, "write", lambda file, row, column, values: wait(queue(values.nbytes) - BACKLOG / RATE))
before(RawFile, "read", lambda file, row, column, out: wait(queue(out.nbytes) - (2 << 20) / RATE))
before(os, "fsync", lambda _: threading.current_thread() is threading.main_thread() and wait(free_at))
main()
