"""A command's options as flags, and how --help groups them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import click

from bri_cli import options
from bri_cli.offers import OWN, Offer
from bri_cli.options import FLAGS, Flag, flag

F = TypeVar("F", bound=Callable[..., Any])
_SECOND = "Reading the other files"
_HEADINGS = OWN, options.MATRIX, options.TEXT, options.RESOURCES, options.OUTPUT, _SECOND
_JSON = Flag(options.OUTPUT, "", "Print the report as one JSON object.")
_TYPES = {"whole": int, "index": int, "count": int, "real": float, "positive": float, "variance": float}
_LISTS = "list", "widths", "numbers"  # an option that takes a list may be repeated
_WIDEST_CHOICES = 32  # characters that --help shows beside an option's name


class _Option(click.Option):
    def __init__(self, *names: Any, heading: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.heading = heading


class GroupedCommand(click.Command):
    """Lists its options under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for option in self.get_params(ctx):
            record = option.get_help_record(ctx) if isinstance(option, click.Option) else None
            if record:
                sections[getattr(option, "heading", OWN)].append(record)

        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _joined(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> str | None:
    return ",".join(values) if values else None


def _settings(declared: Flag) -> dict[str, Any]:
    """For Click."""
    if not declared.value:
        return {"is_flag": True}
    if declared.kind in _LISTS:
        return {"multiple": True, "callback": _joined, "metavar": declared.value}
    if isinstance(declared.value, str):
        return {"type": _TYPES.get(declared.kind, str), "metavar": declared.value}

    listed = ", ".join(declared.value)
    if len(listed) > _WIDEST_CHOICES:
        return {"type": click.Choice(declared.value), "metavar": "NAME", "help": f"{declared.help} One of {listed}."}
    return {"type": click.Choice(declared.value)}


def flags(offer: Offer) -> Callable[[F], F]:
    """Give a command the options that it offers, and --json."""
    declared = offer.own | {name: shared for name, shared in FLAGS.items() if name in offer.shared} | {"json": _JSON}
    for prefix, names in offer.second.items():
        for name in names:
            text = f"As {flag(name)}, for {prefix.upper()}."
            declared[f"{prefix}_{name}"] = replace(FLAGS[name], heading=_SECOND, help=text)

    def decorate(command: F) -> F:
        for name, each in reversed(declared.items()):  # Click lists the last decorator's first
            settings = {"help": each.help, "required": each.required} | _settings(each)
            command = click.option(flag(name), cls=_Option, heading=each.heading, **settings)(command)
        return command

    return decorate
