"""Invert dense matrices too large for memory.

The jobs load on first use, so that `bri --help` imports no numerical library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bri_cli.errors import BriError, CheckError, InputError, ResourceError, SingularError
from bri_cli.version import __version__ as __version__

if TYPE_CHECKING:
    from bri_cli.commands.block import block
    from bri_cli.commands.diag import diag
    from bri_cli.commands.factor import factor
    from bri_cli.commands.info import info
    from bri_cli.commands.inverse import Inverse
    from bri_cli.commands.invert import invert
    from bri_cli.commands.lssvm import lssvm
    from bri_cli.commands.predict import predict
    from bri_cli.commands.solve import solve
    from bri_cli.commands.verify import verify
    from bri_cli.job.report import Report

__all__ = [
    "BriError",
    "CheckError",
    "InputError",
    "Inverse",
    "Report",
    "ResourceError",
    "SingularError",
    "block",
    "diag",
    "factor",
    "info",
    "invert",
    "lssvm",
    "predict",
    "solve",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        module = "job.report" if name == "Report" else f"commands.{name.lower()}"
        return getattr(import_module(f"bri_cli.{module}"), name)
    raise AttributeError(f"module 'bri_cli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
