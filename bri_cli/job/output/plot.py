"""A picture as an output."""

import os
from importlib.util import find_spec

from bri_cli.errors import InputError, missing_extra


def require_plottable(path: str, *, force: bool) -> None:
    if find_spec("matplotlib") is None:
        raise missing_extra("--plot", "plot")
    if not path.lower().endswith((".png", ".svg", ".pdf")):
        raise InputError(f"--plot {path} has no known extension; use .png, .svg or .pdf.")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise InputError(f"the folder of --plot {path} does not exist; create it first.")
    if os.path.exists(path) and not force:
        raise InputError(f"{path} already exists; add --force to replace it.")
