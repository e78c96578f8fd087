"""Where a job's scratch goes, and whether the disks have room."""

import os
import shutil

from bri_cli.errors import InputError, ResourceError
from bri_cli.job.output.staging import Named, Output
from bri_cli.methods.common.plan import Plan
from bri_cli.notices import warn
from bri_cli.options import Options
from bri_cli.runtime.store.state import disk_usage
from bri_cli.system import files, machine
from bri_cli.units import size

_WITHOUT_SCRATCH = ". For a positive definite matrix, --method cg needs no scratch."


def scratch_parent(options: Options, output: str) -> str:
    """--scratch; else beside the output, else the current folder, unless that is in RAM."""
    given = options.get("scratch")
    if given:
        if os.path.exists(given) and not os.path.isdir(given):
            raise InputError(f"--scratch {os.fspath(given)} is not a folder; give one.")
        return os.path.abspath(given)
    places = [os.path.dirname(output), os.getcwd()] if output else [os.getcwd()]
    usable = [place for place in places if os.access(place, os.W_OK | os.X_OK)] or places
    return next((place for place in usable if not machine.is_ram_backed(place)), usable[0])


def _existing(path: str) -> str:
    """The path itself, or its nearest parent that exists."""
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return path


def require_disk(needs: list[tuple[str, str, int, int]]) -> None:
    """Each need is a folder, its purpose, its bytes, and how many of them an earlier run has used already."""
    disks: dict[int, list[tuple[str, str, int]]] = {}
    for path, purpose, count, used in needs:
        path = _existing(path)
        if count:
            disks.setdefault(os.stat(path).st_dev, []).append((path, purpose, max(0, count - used)))
    for shares in disks.values():
        needed = sum(count for *_, count in shares)
        free = shutil.disk_usage(shares[0][0]).free
        if needed > free:
            parts = " and ".join(f"{size(count)} for {purpose}" for _, purpose, count in shares)
            raise ResourceError(
                f"this job needs {size(needed)} of disk in {shares[0][0]} ({parts}) and {size(free)} is free; "
                "make room, or put the output or --scratch elsewhere"
                + (_WITHOUT_SCRATCH if any(share[1] == "scratch" for share in shares) else ".")
            )


class Disks:
    """Those of one job, whose scratch `folder` lies in `parent` and holds so many bytes `beside` its method's."""

    def __init__(self, output: Output, parent: str, folder: str, beside: int) -> None:
        self.output = output
        self.parent = parent
        self.folder = folder
        self.beside = beside + output.scratch

    def _needs(self, scratch: int) -> list[tuple[str, str, int, int]]:
        used = disk_usage(self.folder) if self.folder else 0
        purpose = "scratch" if scratch else "temporary copies"
        needs = [(self.parent, purpose, scratch + self.beside, used)]
        output = self.output
        if isinstance(output, Named):
            used = files.allocated_bytes(os.stat(output.partial)) if os.path.exists(output.partial) else 0
            needs.append((output.parent, "the output", output.disk, used))
        return needs

    def require(self, scratch: int) -> None:
        require_disk(self._needs(scratch))

    def free_for_scratch(self) -> int:
        """What is left for a method, once the rest of the job has its share of that disk."""
        place = _existing(self.parent)
        free = shutil.disk_usage(place).free
        for path, _, count, used in self._needs(0):
            if os.stat(_existing(path)).st_dev == os.stat(place).st_dev:
                free -= count - used
        return free

    def require_for(self, plan: Plan) -> None:
        """Until it comes to LU, a job needs only what Cholesky would."""
        self.require(plan.least_scratch)
        scratch = plan.least_scratch + self.beside
        if scratch > plan.bound and machine.is_ram_backed(self.parent):
            warn(
                f"the scratch folder {self.parent} is in RAM, where {size(scratch)} of tiles will count as memory; "
                "put --scratch on a disk."
            )
