"""The scripts in examples/, run as a user would."""

import os
import subprocess
from itertools import product

import numpy as np
import pytest
from support import BIN, ROOT, assert_close, listing, load, posix_only, save, spd

pytestmark = posix_only("a POSIX shell")


def run(script, *args, **variables):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | variables
    command = ["sh", ROOT / "examples" / script, *args]
    return subprocess.run(command, env=environment, check=True, capture_output=True, text=True)


def assembled():
    return np.block([[load(f"blocks/{i}-{j}.h5", "block") for j in range(2)] for i in range(2)])


def test_demo():
    assert "verified" in run("demo.sh", "300").stderr
    assert listing() == []


@pytest.mark.parametrize("script", ["blocks_xargs.sh", "factor_then_blocks.sh"])
def test_blocks_in_parallel(script):
    run(script, save("my matrix.h5", a := spd(21)), "2", "blocks")
    assert_close(assembled(), np.linalg.inv(a))


def test_slurm_array():
    save("in.h5", a := spd(21))
    for i, j in product(range(2), repeat=2):
        run("blocks_slurm.sh", "in.h5", "2", "blocks", "--method", "bri", SLURM_ARRAY_TASK_ID=str(2 * i + j))
    assert_close(assembled(), np.linalg.inv(a))
