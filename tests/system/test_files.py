import os
from pathlib import Path

import pytest

from bri_cli.system import files


@pytest.mark.parametrize("most", [1, 3, 4, 5, 100])
@pytest.mark.parametrize(("head", "data"), [(b"head", b"0123456789"), (b"", b"0123456789"), (b"head", b"")])
def test_writes_that_the_system_cuts_short(most, head, data, monkeypatch):
    write = files._calls.write_from
    monkeypatch.setattr(files._calls, "write_from", lambda to, parts, at: write(to, [b"".join(parts)[:most]], at))
    descriptor = files.open_file("out", files.CREATE)
    files.write_at(descriptor, memoryview(data), 2, head)
    os.close(descriptor)
    assert Path("out").read_bytes() == b"\0\0" + head + data
