"""Limits far above real use. Past one, input is refused at once and in little memory."""

from bri_cli.errors import ResourceError

MAX_ORDER = 20_000_000
MAX_LINE = 16 << 20  # characters
MAX_LABEL = 1024  # characters, in an array of ids
MAX_HEADER = 1 << 20  # bytes of a binary header
MAX_PREAMBLE = 100  # title and header lines above a text matrix
MAX_SKIPPED = 100_000  # blank lines and comments in a row
MAX_NESTING = 8  # of links, virtual datasets and R objects
MAX_DEFLATE = 1032  # the most that deflate can expand one byte


def check_order(order: int, name: str) -> None:
    if order > MAX_ORDER:
        raise ResourceError(f"{name} has an order of {order:,} or more, beyond bri's limit of {MAX_ORDER:,}.")
