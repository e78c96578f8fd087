"""The options that commands share, each defined once."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from bri_cli.options import DTYPES, KERNELS, MATCHES, METHODS, TRIANGLES

F = TypeVar("F", bound=Callable[..., Any])
_COUNT, _INDEX = click.IntRange(min=1), click.IntRange(min=0)

_Flags = dict[str, dict[str, Any]]
_MATRIX: _Flags = {
    "--shift": {"type": float, "metavar": "L", "help": "Work on A*M + L*I: a ridge."},
    "--scale": {"type": float, "metavar": "A", "help": "Work on A*M + L*I."},
    "--ridge": {"type": float, "metavar": "R", "help": "Add R times the mean of the diagonal."},
    "--keep": {"metavar": "FILE", "help": "Use only these ids, one a line; without labels, indices from 0."},
    "--drop": {"metavar": "FILE", "help": "Leave out these ids."},
    "--pseudo": {"is_flag": True, "help": "The pseudo-inverse of a positive semidefinite matrix."},
    "--symmetric": {"type": click.Choice(TRIANGLES), "help": "Use one triangle, or the mean of both."},
    "--match": {
        "type": click.Choice(MATCHES),
        "help": "How rows are paired: by labels, the default; by position; or on the ids in common.",
    },
    "--dataset": {"metavar": "NAME", "help": "Which array, if the file holds several."},
    "--kernel": {
        "type": click.Choice(KERNELS),
        "metavar": "NAME",
        "help": f"IN is a table of points, and M is their kernel: {', '.join(KERNELS)}.",
    },
    "--sigma": {"type": float, "metavar": "S", "help": "The kernel's width."},
    "--gamma": {"type": float, "metavar": "G", "help": "M is the bordered LS-SVM matrix, with ridge 1/G."},
    "--columns": {
        "metavar": "LIST",
        "help": "Of a table, the columns to use: names, or numbers from 0, like x,y or 1-3.",
    },
    "--transposed": {"is_flag": True, "help": "The file holds the transpose and does not say so."},
    "--raw-dtype": {"metavar": "TYPE", "help": "The file is bare numbers of this type, such as float32 or '>f8'."},
}
_TEXT: _Flags = {
    "--header-rows": {"type": _INDEX, "metavar": "N", "help": "Rows above the numbers."},
    "--label-columns": {"type": _INDEX, "metavar": "N", "help": "Columns left of the numbers."},
    "--delimiter": {"metavar": "CHAR", "help": "The separator, or 'tab' or 'space'."},
    "--decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "--encoding": {"metavar": "NAME", "help": "The encoding of the labels."},
}
_RESOURCES: _Flags = {
    "--memory": {"metavar": "SIZE", "help": "Cap on peak memory, such as 512M or 2GiB."},
    "--k": {"type": int, "metavar": "K", "help": "Blocks per side. Peak memory stays under 6 blocks + 110 MiB."},
    "--threads": {"type": _COUNT, "metavar": "N", "help": "Cores to use. [default: all allowed]"},
    "--scratch": {"metavar": "DIR", "help": "Where tiles go. [default: beside the output]"},
    "--dry-run": {"is_flag": True, "help": "Print the plan and stop."},
    "--method": {
        "type": click.Choice(METHODS),
        "help": "auto, the default, picks the cheapest factorization; cg and bri need no scratch disk.",
    },
    "--workers": {"type": _COUNT, "metavar": "N", "help": "Run on a local Dask cluster of N workers."},
    "--scheduler": {"metavar": "ADDRESS", "help": "Run on an existing Dask cluster: an address or scheduler file."},
}
_OUTPUT: _Flags = {
    "--force": {"is_flag": True, "help": "Replace an existing output."},
    "--json": {"is_flag": True, "help": "Print the report as one JSON object."},
    "--quiet": {"is_flag": True, "help": "No progress or summary."},
    "--dtype": {"type": click.Choice(DTYPES), "help": "Working and output precision. [default: double]"},
}
_GENERATED: _Flags = {
    "--m": {"type": _COUNT, "metavar": "M", "required": True, "help": "The order of the matrix."},
    "--matrix": {"type": click.Choice(["gaussian", "spd", "lssvm"]), "default": "gaussian", "help": "Its kind."},
    "--seed": {"type": click.IntRange(0, 2**63 - 1), "metavar": "N", "default": 0, "help": "The random seed."},
}
# As --help shows them, each with its most used option first. A command's own options come before these.
_GROUPS = {
    "Options": _GENERATED,
    "The matrix": _MATRIX,
    "Reading text (detected by default)": _TEXT,
    "Resources": _RESOURCES,
    "Output": _OUTPUT,
}

MATRIX, TEXT, RESOURCES, OUTPUT = map(" ".join, (_MATRIX, _TEXT, _RESOURCES, _OUTPUT))
READING = f"--dataset --columns --transposed --raw-dtype {TEXT}"
_SECOND = "Reading the second file"


class GroupedCommand(click.Command):
    """Lists its options under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in (*_GROUPS, _SECOND)}
        for option in sorted(self.get_params(ctx), key=lambda option: getattr(option, "rank", -1)):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                sections[getattr(option, "heading", "Options")].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def flags(*groups: str) -> Callable[[F], F]:
    """Give a command the options that `groups` name."""
    names = " ".join(groups).split()

    def decorate(command: F) -> F:
        for heading, group in _GROUPS.items():
            for rank, (name, settings) in enumerate(group.items()):
                if name in names:
                    kind = type("Option", (click.Option,), {"heading": heading, "rank": rank})
                    command = click.option(name, cls=kind, show_default="default" in settings, **settings)(command)
        return command

    return decorate


def second_flags(prefix: str, names: str) -> Callable[[F], F]:
    """Give a command these reading options once more, under a prefix, for its second file."""

    def decorate(command: F) -> F:
        for rank, name in enumerate(names.split()):
            kind = type("Option", (click.Option,), {"heading": _SECOND, "rank": rank})
            settings = (_MATRIX | _TEXT)[name] | {"help": f"As {name}, for {prefix.upper()}."}
            command = click.option(f"--{prefix}-{name[2:]}", cls=kind, **settings)(command)
        return command

    return decorate
