"""How far a run has come, and the one rule by which its work is kept or deleted."""

import os
from enum import Enum, auto

from bri_cli.errors import BriError, ClusterError, ResourceError
from bri_cli.system import files


class Stage(Enum):
    FOUND = auto()  # an earlier run's work lies there, and this run has not taken it over
    EMPTY = auto()  # nothing has been computed
    WORKING = auto()  # there is work from which a rerun can continue
    UNREPEATABLE = auto()  # there is work, but a rerun could not tell whether its input is the same
    SEALED = auto()  # the output is whole and checked, under a temporary name
    PUBLISHED = auto()


def keeps_work(stage: Stage, error: BaseException | None) -> bool:
    """Do the scratch folder and the partial output outlive a run that ends at `stage`, with `error`?"""
    if stage is Stage.WORKING:
        # A rerun can get past a signal or a lack of resources, but not past a bad or singular input.
        return not isinstance(error, BriError) or isinstance(error, ResourceError | ClusterError)
    return stage in (Stage.FOUND, Stage.SEALED)


def what_is_kept(error: BaseException, *paths: str) -> str:
    """A note for an error that leaves work behind."""
    present = [path for path in dict.fromkeys(paths) if os.path.exists(path)]
    resumable = isinstance(error, BriError | OSError | MemoryError | KeyboardInterrupt)
    choice = "Run the same command to resume it, or" if resumable else "This is a fault in bri; please report it, and"
    return (
        f"The work so far is kept in {present[0]}. {choice} discard it with: {files.removal(present)}"
        if present
        else ""
    )
