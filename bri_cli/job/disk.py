"""Where a job's scratch goes, and whether the disks have room."""

import os
import shutil

from bri_cli.errors import InputError, ResourceError
from bri_cli.options import Options
from bri_cli.system import machine
from bri_cli.units import size

_WITHOUT_SCRATCH = ". For a positive definite matrix, --method cg needs no scratch."


def scratch_parent(options: Options, output: str) -> str:
    """--scratch; else beside the output, else the current folder, unless that is in RAM."""
    if given := options.get("scratch"):
        if os.path.exists(given) and not os.path.isdir(given):
            raise InputError(f"--scratch {os.fspath(given)} is not a folder; give one.")
        return os.path.abspath(given)
    places = [os.path.dirname(output), os.getcwd()] if output else [os.getcwd()]
    usable = [place for place in places if os.access(place, os.W_OK | os.X_OK)] or places
    return next((place for place in usable if not machine.is_ram_backed(place)), usable[0])


def require_disk(needs: list[tuple[str, str, int, int]]) -> None:
    """Each need is a folder, its purpose, its bytes, and how many of them an earlier run has used already."""
    disks: dict[int, list[tuple[str, str, int]]] = {}
    for path, purpose, count, used in needs:
        while not os.path.exists(path):
            path = os.path.dirname(path)
        if count:
            disks.setdefault(os.stat(path).st_dev, []).append((path, purpose, max(0, count - used)))
    for shares in disks.values():
        needed, free = sum(count for *_, count in shares), shutil.disk_usage(shares[0][0]).free
        if needed > free:
            parts = " and ".join(f"{size(count)} for {purpose}" for _, purpose, count in shares)
            raise ResourceError(
                f"this job needs {size(needed)} of disk in {shares[0][0]} ({parts}) and {size(free)} is free; "
                "make room, or put the output or --scratch elsewhere"
                + (_WITHOUT_SCRATCH if any(share[1] == "scratch" for share in shares) else ".")
            )
