"""Sizes and durations, as people write them."""

import math
import re

from bri_cli.errors import InputError

MIB = 1 << 20
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])i?)?b?\s*", re.IGNORECASE)


def parse_size(value: str | int) -> int:
    """Bytes. Every suffix is binary, as in SLURM: 1G, 1GB and 1GiB are all 2³⁰."""
    match = _SIZE.fullmatch(str(value))
    count = int(float(match[1]) * 1024 ** " kmgt".index((match[2] or " ").lower())) if match else 0
    if count <= 0:
        raise InputError(f"--memory {value} is not a size; write it like 512M, 2GiB or 1.5g.")
    return count


def size(count: float) -> str:
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if count >= 2**power:
            value = count / 2**power
            return f"{value:,.{0 if value >= 100 else 1}f} {unit}"
    return f"{count:.0f} bytes"


def memory_flag(count: float) -> str:
    """An option that grants `count` bytes, with room for the next run starting a little larger."""
    return f"--memory {math.ceil(count / MIB) + 2}M"


def duration(seconds: float) -> str:
    for length, unit in ((365.25 * 86400, "years"), (86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.1f} s"
