"""The shared options as flags, and how --help groups them."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from bri_cli import options
from bri_cli.options import FLAGS, Flag, flag

F = TypeVar("F", bound=Callable[..., Any])
_COUNT = click.IntRange(min=1)
_Flags = dict[str, dict[str, Any]]


def _joined(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> str | None:
    return ",".join(values) if values else None


LIST: dict[str, Any] = {"multiple": True, "callback": _joined}  # an option that takes a list may be repeated


def _settings(declared: Flag) -> dict[str, Any]:
    if not declared.value:
        return {"is_flag": True, "help": declared.help}
    if declared.kind in ("list", "widths"):
        return {**LIST, "metavar": declared.value, "help": declared.help}
    if isinstance(declared.value, str):
        kind = {"count": int, "index": int, "real": float}.get(declared.kind, str)
        return {"type": kind, "metavar": declared.value, "help": declared.help}
    if len(listed := ", ".join(declared.value)) > 32:
        return {"type": click.Choice(declared.value), "metavar": "NAME", "help": f"{declared.help} One of {listed}."}
    return {"type": click.Choice(declared.value), "help": declared.help}


_GENERATED: _Flags = {
    "--m": {"type": _COUNT, "metavar": "M", "required": True, "help": "The order of the matrix."},
    "--matrix": {"type": click.Choice(["gaussian", "spd", "lssvm"]), "default": "gaussian", "help": "Its kind."},
    "--seed": {"type": click.IntRange(0, 2**63 - 1), "metavar": "N", "default": 0, "help": "The random seed."},
}
# As --help shows them, each with its most used option first. A command's own options come before these.
_HEADINGS = options.MATRIX, options.TEXT, options.RESOURCES, options.OUTPUT
_GROUPS = {"Options": _GENERATED} | {
    heading: {flag(name): _settings(x) for name, x in FLAGS.items() if x.heading == heading} for heading in _HEADINGS
}
_GROUPS[options.OUTPUT]["--json"] = {"is_flag": True, "help": "Print the report as one JSON object."}

MATRIX, TEXT, RESOURCES, OUTPUT = (" ".join(_GROUPS[heading]) for heading in _HEADINGS)
READING = " ".join(flag(name) for name, declared in FLAGS.items() if declared.reading)
_SECOND = "Reading the other files"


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
    """Give a command these reading options once more, under a prefix, for another file."""

    def decorate(command: F) -> F:
        for rank, name in enumerate(names.split()):
            kind = type("Option", (click.Option,), {"heading": _SECOND, "rank": rank + 100 * (prefix == "at")})
            settings = _settings(FLAGS[name[2:].replace("-", "_")]) | {"help": f"As {name}, for {prefix.upper()}."}
            command = click.option(f"--{prefix}-{name[2:]}", cls=kind, **settings)(command)
        return command

    return decorate
