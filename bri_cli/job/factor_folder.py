"""The factor folder: a manifest, and one shelf that holds the tiles and a record of everything else."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bri_cli.algorithms.factorization.factors import Factors, StoredFactors
from bri_cli.algorithms.null_part import NullPart
from bri_cli.errors import DamagedError, InputError
from bri_cli.formats.source import Labels, Precision
from bri_cli.job.input.roster import Roster
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record, load_record, save_record
from bri_cli.runtime.store.state import read_note, write_note
from bri_cli.system import files

FORMAT = "bri factors"
# A folder has the lowest version that can hold it.
VERSION = 4  # sparse factors
_WITH_EMPTY_ROWS = 3
_PLAIN = 2
MANIFEST = "factors.json"
_SHELF = re.compile(r"[0-9a-f]{12}-(sparse-)?(cholesky|ldl|lu\d)")


@dataclass(frozen=True)
class Contents:
    factors: StoredFactors
    rows: Labels | None
    columns: Labels | None
    precision: Precision
    roster: Roster | None = None  # version 1 has none
    options: dict[str, str] = field(default_factory=dict)  # with which it was made
    null: NullPart | None = None  # under --pseudo


def is_factor_folder(path: str) -> bool:
    """Also one that is unfinished or has lost its manifest, so that it can be refused by name."""
    return os.path.isdir(path) and any(name == MANIFEST or _SHELF.fullmatch(name) for name in os.listdir(path))


def is_own(path: str) -> bool:
    """Did bri write this entry of a folder? A user may have a file with the manifest's name."""
    if os.path.basename(path) != MANIFEST:
        return bool(_SHELF.fullmatch(os.path.basename(path)))
    with suppress(OSError), open(path, "rb") as stream:
        return FORMAT.encode() in stream.read(4096) or not os.path.getsize(path)
    return False


def damaged(path: str, part: str) -> InputError:
    return InputError(
        f"the factor folder {path} is damaged or unfinished: {os.path.relpath(part, path)} is missing or "
        "altered; copy it again, or rerun bri factor."
    )


def _factors(method: str, record: Record, shelf: Shelf) -> StoredFactors:
    if method != "sparse":
        return Factors.from_record(record, shelf)
    from bri_cli.algorithms.sparse.factors import SparseFactors

    return SparseFactors.from_record(record, shelf)


def load(path: str) -> Contents:
    name = os.path.join(path, MANIFEST)
    try:
        version = json.loads(Path(name).read_text())["version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise damaged(path, name) from None
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"the factor folder {path} has format version {version}, newer than this bri reads ({VERSION}); "
            "upgrade bri."
        )
    manifest = read_note(name)
    if not manifest or not _SHELF.fullmatch(manifest["shelf"]):
        raise damaged(path, name)
    shelf = Shelf(os.path.join(os.path.abspath(path), manifest["shelf"]))
    try:
        record = load_record(shelf("factors"))
        places = {name: record.pop(f"roster_{name}") for name in ("rows", "columns") if f"roster_{name}" in record}
        factors = _factors(manifest["method"], record, shelf)
        for tile in factors.tiles():
            tiles.header(tile)
    except DamagedError as error:
        raise damaged(path, error.path) from None
    rows, columns = (
        [tuple(label) for label in manifest[key]] if manifest[key] else None for key in ("rows", "columns")
    )
    roster = Roster.from_record(manifest["roster"] | places) if manifest.get("roster") else None
    precision = Precision(manifest["rounding"], manifest.get("quantum", 0.0))
    null = NullPart.of(record["null"], record.get("empty")) if "null" in record else None
    return Contents(factors, rows, columns, precision, roster, manifest.get("options", {}), null)


def shelf_name(path: str) -> str:
    return str((read_note(os.path.join(path, MANIFEST)) or {}).get("shelf"))


def save(path: str, stored: Contents, mode: int) -> None:
    """Fill the new folder `path`. The tiles stay in the scratch folder too, in case this is interrupted."""
    factors = stored.factors
    name = os.path.basename(factors.shelf.folder)
    shelf = Shelf(os.path.join(path, name))
    os.makedirs(shelf.folder)
    for tile in factors.tiles():
        files.link_or_copy(tile, shelf(os.path.basename(tile)))
    record = factors.record()
    if stored.null:
        record["null"] = stored.null.y
    if stored.null and stored.null.d.any():
        record["empty"] = stored.null.d

    roster = stored.roster.record() if stored.roster else {}
    version = _WITH_EMPTY_ROWS if "empty" in record else _PLAIN
    for side in {"rows", "columns"} & set(roster):
        if factors.method == "sparse":  # millions of numbers would be slow as text
            record[f"roster_{side}"] = roster.pop(side)
            version = VERSION
        else:
            roster[side] = roster[side].tolist()
    save_record(shelf("factors"), record)

    summary = {"format": FORMAT, "version": version, "m": factors.m, "method": factors.method}
    labels = {"rows": stored.rows, "columns": stored.columns, "rounding": stored.precision.relative}
    made = {
        "options": stored.options,
        "quantum": stored.precision.absolute,
        "roster": roster or None,
    }
    write_note(os.path.join(path, MANIFEST), {**summary, "shelf": name, **labels, **made})
    for file in (*Path(shelf.folder).iterdir(), Path(path, MANIFEST)):
        file.chmod(mode)
        files.sync_path(str(file))
    files.sync_path(shelf.folder)
    files.sync_path(path)
