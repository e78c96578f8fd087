"""The real command, struck just before its nth change to the file system."""

import signal
import sys
import time
from pathlib import Path

import forked

KILL, PAUSE = 9, 0  # on Windows too, 9 ends the process at once; a paused one goes on when the file `paused` is gone
KILLED = KILL if sys.platform == "win32" else -KILL
_CODE = """
import itertools, os, signal, sys, time
from bri_cli.cli.main import main
from bri_cli.system import files
number, nth, count = int(sys.argv.pop(1)), int(sys.argv.pop(1)), itertools.count(1)

def striking(function):
    def call(*args, **options):
        if (step := next(count)) == nth and number:
            os.kill(os.getpid(), 9) if number == 9 else signal.raise_signal(number)
        elif step == nth:
            open("paused", "w").close()
        while not number and step >= nth and os.path.exists("paused"):
            time.sleep(0.01)
        return function(*args, **options)
    return call

for module, names in ((os, ("rename", "replace", "unlink", "link")), (files, ("write_at", "truncate", "sync"))):
    for name in names:
        setattr(module, name, striking(getattr(module, name)))
try:
    main()
finally:
    print(next(count) - 1)
"""
STOPPING = [signal.SIGINT, signal.SIGTERM]


def strike(nth, *args, number=KILL):
    return [sys.executable, "-P", "-c", _CODE, str(int(number)), str(nth), *map(str, args)]


def run(command):
    return forked.run(*command[3:])


def steps_of(*args):
    done = run(strike(0, *args))
    assert done.returncode == 0, done.stderr
    return int(done.stdout.split()[-1])


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def interrupted(share, *args, out="out.h5", number=KILL):
    """Run it whole, keep that result as `expected`, and stop a second run at this share of its steps."""
    total = steps_of(*args)
    expected = Path(out).rename("expected" + Path(out).suffix)
    done = run(strike(int(total * share), *args, number=number))
    assert done.returncode and not Path(out).exists()
    return done, expected, total
