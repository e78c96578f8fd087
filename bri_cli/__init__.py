"""Invert dense matrices too large for memory.

The jobs load on first use, so that `bri --help` imports no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bri_cli.errors import BriError, CheckError, InputError, ResourceError, SingularError

if TYPE_CHECKING:
    from bri_cli.jobs.block import block
    from bri_cli.jobs.diag import diag
    from bri_cli.jobs.factor import factor
    from bri_cli.jobs.invert import invert
    from bri_cli.jobs.report import Report
    from bri_cli.jobs.solve import solve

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
        return getattr(import_module(f"bri_cli.jobs.{name.lower()}"), name)
    raise AttributeError(f"module 'bri_cli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
