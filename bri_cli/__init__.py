"""Invert dense matrices too large for memory.

The jobs load on first use, so that `bri --help` imports no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bri_cli.errors import BriError, CheckError, InputError, ResourceError, SingularError

if TYPE_CHECKING:
    from bri_cli.commands.block import block
    from bri_cli.commands.diag import diag
    from bri_cli.commands.factor import factor
    from bri_cli.commands.invert import invert
    from bri_cli.commands.solve import solve
    from bri_cli.job.report import Report

__version__ = "0.1.0"
__all__ = [
    "BriError",
    "CheckError",
    "InputError",
    "Report",
    "ResourceError",
    "SingularError",
    "block",
    "diag",
    "factor",
    "invert",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("bri_cli.job.report" if name == "Report" else f"bri_cli.commands.{name}"), name)
    raise AttributeError(f"module 'bri_cli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
