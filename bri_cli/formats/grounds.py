"""Why a file was read as it was. Warnings, --strict and the summary's line all follow from that, here."""

import logging
import shlex
from dataclasses import dataclass, field
from enum import Enum, auto

from bri_cli.notices import doubt

log = logging.getLogger("bri")


class Ground(Enum):
    STATED = auto()  # by an option or by the format
    SHOWN = auto()  # no other reading is possible
    DEFAULT = auto()  # a number is data, and rows are in the file's order
    ASSUMED = auto()  # any other departure from the default


@dataclass(frozen=True)
class Decision:
    ground: Ground
    done: str
    settled_by: str = ""  # the options that would state it, either way
    rival: str = ""  # a second reading that fits

    @property
    def warning(self) -> str | None:
        if self.ground is Ground.ASSUMED or (self.ground is Ground.DEFAULT and self.rival):
            return f"{self.done}{f', but {self.rival}' * bool(self.rival)}; {self.settled_by}."
        return None


@dataclass
class Reading:
    """The decisions about one file, and the options that would repeat them."""

    name: str
    flag: str = "--"  # the prefix of its options
    found: list[str] = field(default_factory=list)  # what it holds, in a few phrases
    options: dict[str, object] = field(default_factory=dict)
    decisions: list[Decision] = field(default_factory=list)
    plink: bool = False  # its header is PLINK's

    def decide(self, ground: Ground, done: str, settled_by: str = "", rival: str = "") -> None:
        """In `settled_by`, ~ stands for the prefix of this file's options."""
        self.decisions.append(Decision(ground, done, settled_by.replace("~", self.flag), rival))

    def copy(self) -> "Reading":
        return Reading(self.name, self.flag, list(self.found), dict(self.options), list(self.decisions), self.plink)

    def announce(self) -> None:
        for decision in self.decisions:
            warning = decision.warning
            if warning:
                doubt(warning)
        options = " ".join(f"{self.flag}{name} {shlex.quote(str(value))}" for name, value in self.options.items())
        if self.found:
            log.info("read %s as %s%s", self.name, "; ".join(self.found), f": {options}" * bool(options))
