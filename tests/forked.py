"""Run Python code in a process of its own, forked from one that has bri's libraries loaded already.

Importing them is most of the time of a small job, and the tests start hundreds.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path


@cache
def _parent():
    """It ends with its standard input."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe, text=True, env=environment, cwd="/")


def run(code, *args):
    """As `python -c CODE ARGS`."""
    if not hasattr(os, "fork"):
        return subprocess.run([sys.executable, "-P", "-c", code, *map(str, args)], capture_output=True, text=True)
    with tempfile.TemporaryDirectory() as folder:
        streams = [os.path.join(folder, name) for name in ("out", "err")]
        request = [code, ["-c", *map(str, args)], os.getcwd(), dict(os.environ), streams]
        print(json.dumps(request), file=_parent().stdin, flush=True)
        status = int(_parent().stdout.readline())
        return subprocess.CompletedProcess(args, status, *(Path(path).read_text() for path in streams))


if __name__ == "__main__":
    import h5py  # noqa: F401

    import bri_cli.cli.main
    import bri_cli.commands.invert
    import bri_cli.commands.predict
    import bri_cli.methods.direct  # noqa: F401

    for line in sys.stdin:
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        code, sys.argv, folder, environment, streams = json.loads(line)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        for number, path in enumerate([os.devnull, *streams]):
            os.dup2(os.open(path, os.O_RDWR | os.O_CREAT), number)
        exec(code, {})
        break
