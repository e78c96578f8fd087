"""The options that commands share, each defined once."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from bri_cli.jobs.options import DTYPES, METHODS

F = TypeVar("F", bound=Callable[..., Any])
_COUNT, _INDEX = click.IntRange(min=1), click.IntRange(min=0)

_FLAGS: dict[str, dict[str, Any]] = {
    "--k": {"type": int, "metavar": "K", "help": "Blocks per side. Peak memory stays under 6 blocks + 110 MiB."},
    "--memory": {"metavar": "SIZE", "help": "Cap on peak memory, such as 512M or 2GiB."},
    "--method": {"type": click.Choice(METHODS), "help": "auto, the default, is Cholesky where it applies, else LU."},
    "--dtype": {"type": click.Choice(DTYPES), "help": "Working and output precision. [default: double]"},
    "--scale": {"type": float, "metavar": "A", "help": "Work on A*M + L*I."},
    "--shift": {"type": float, "metavar": "L", "help": "Work on A*M + L*I: a ridge."},
    "--kernel": {"type": click.Choice(["rbf"]), "help": "IN is a table of points, and M is their kernel."},
    "--sigma": {"type": float, "metavar": "S", "help": "The kernel's width."},
    "--gamma": {"type": float, "metavar": "G", "help": "M is the bordered LS-SVM matrix, with ridge 1/G."},
    "--dataset": {"metavar": "NAME", "help": "Which array, if the file holds several."},
    "--transposed": {"is_flag": True, "help": "The file holds the transpose and does not say so."},
    "--raw-dtype": {"metavar": "TYPE", "help": "The file is bare numbers of this type, such as float32 or '>f8'."},
    "--delimiter": {"metavar": "CHAR", "help": "Text: the separator, or 'tab' or 'space'. [default: detected]"},
    "--decimal": {"type": click.Choice([".", ","]), "help": "Text: the decimal mark. [default: detected]"},
    "--encoding": {"metavar": "NAME", "help": "Text: the encoding of its labels. [default: detected]"},
    "--header-rows": {"type": _INDEX, "metavar": "N", "help": "Text: rows above the numbers. [default: detected]"},
    "--label-columns": {"type": _INDEX, "metavar": "N", "help": "Text: columns left of them. [default: detected]"},
    "--scratch": {"metavar": "DIR", "help": "Where tiles go. [default: beside the output]"},
    "--threads": {"type": _COUNT, "metavar": "N", "help": "Cores to use. [default: all allowed]"},
    "--workers": {"type": _COUNT, "metavar": "N", "help": "Run on a local Dask cluster of N workers."},
    "--scheduler": {"metavar": "ADDRESS", "help": "Run on an existing Dask cluster: an address or scheduler file."},
    "--dry-run": {"is_flag": True, "help": "Print the plan and stop."},
    "--force": {"is_flag": True, "help": "Replace an existing output."},
    "--json": {"is_flag": True, "help": "Print the report as one JSON object."},
    "--quiet": {"is_flag": True, "help": "No progress or summary."},
    "--m": {"type": _COUNT, "metavar": "M", "required": True, "help": "The order of the matrix."},
    "--matrix": {"type": click.Choice(["gaussian", "spd", "lssvm"]), "default": "gaussian", "help": "Its kind."},
    "--seed": {"type": click.IntRange(0, 2**63 - 1), "metavar": "N", "default": 0, "help": "The random seed."},
}

TEXT = "--raw-dtype --delimiter --decimal --encoding --header-rows --label-columns"
READING = f"--dataset --transposed {TEXT}"
MATRIX = f"--scale --shift --kernel --sigma --gamma {READING}"
WORK = "--k --memory --method --dtype"
RUNNING = "--scratch --threads --workers --scheduler --dry-run --force --json --quiet"


def flags(*groups: str) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for name in reversed(" ".join(groups).split()):
            command = click.option(name, show_default="default" in _FLAGS[name], **_FLAGS[name])(command)
        return command

    return decorate
