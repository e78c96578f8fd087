"""What goes wrong on Windows in particular, and must work on every system."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import BRI, ROOT, WINDOWS, assert_close, bri, gaussian, listing, load, report, save, spd

import bri_cli
from bri_cli.job.output import staging


def test_only_the_system_folder_asks_which_system_it_is():
    asking = re.compile(
        r"sys\.platform|os\.name|import (fcntl|resource|msvcrt)|system\.(WINDOWS|MACOS|LINUX)|os\.p(read|write)"
    )
    sources = [path for path in (ROOT / "bri_cli").rglob("*.py") if path.parent.name != "system"]
    assert sources and not [path for path in sources if asking.search(path.read_text("utf-8"))]


@pytest.mark.parametrize("ending", ["h5", "csv", "mat", "giv"])
def test_spaces_accents_and_scratch_on_another_drive(ending):
    os.mkdir("mes données 数据")
    source, out = (os.path.abspath(f"mes données 数据/{name}") for name in ("entrée.h5", f"résultat é.{ending}"))
    with tempfile.TemporaryDirectory(prefix="bri-demo-", dir=ROOT) as scratch:  # under Wine, that is Z: and this is C:
        bri("invert", save(source, a := spd(30)), out, "--scratch", scratch, "--quiet")
        bri("factor", source, "f", "--scratch", scratch, "--quiet")
        assert listing(scratch) == []
    assert_close(bri_cli.invert(out).result, a), assert_close(bri_cli.invert("f").result, np.linalg.inv(a))


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("ending", ["h5", "csv"])
def test_an_output_that_another_program_holds_open(ending, method, monkeypatch):
    def refused(source, target, replace=os.replace):
        if target == os.path.realpath(out):
            (error := PermissionError(13, "Access is denied")).winerror = 5
            raise error
        replace(source, target)

    Path(out := f"out.{ending}").write_text("old")
    with open(out) as held, monkeypatch.context() as patch:
        if not WINDOWS:  # which alone forbids it
            patch.setattr(staging.os, "replace", refused)
        with pytest.raises(bri_cli.InputError, match="another program has it open") as caught:
            bri_cli.invert(save("in.npy", a := spd(30)), out, force=True, method=method)
        assert held.read() == "old" and "same command" in caught.value.__notes__[0]
    found = bri_cli.invert("in.npy", out, force=True, method=method)
    assert found.resumed and found.details.get("passes", 1) == 1
    assert_close(bri_cli.invert(out).result, a)
    assert listing() == ["in.npy", out]


@pytest.mark.parametrize("encoding", ["cp437", "cp1252"])
def test_a_console_that_is_not_utf8(encoding):
    pandas.DataFrame(np.ones((2, 2)), *[["Ж", "数"]] * 2).to_csv("in.csv")
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    for command, status in (("invert in.csv out.h5", 3), ("invert --help", 0), ("info in.csv --inspect", 0)):
        done = subprocess.run([BRI, *command.split()], capture_output=True, env=environment)
        assert done.returncode == status and b"Traceback" not in done.stderr
        assert "help" in command or rb"\u0416" in done.stdout + done.stderr


def test_piped_binary_input():
    data = Path(save("in.npy", a := gaussian(40))).read_bytes()
    subprocess.run([BRI, "invert", "-", "out.h5"], input=data, check=True, capture_output=True)
    assert_close(load("out.h5"), np.linalg.inv(a))
    assert listing() == ["in.npy", "out.h5"] and report("diag", "in.npy", "-o", "d.npy")["traffic_bytes"] != 0
