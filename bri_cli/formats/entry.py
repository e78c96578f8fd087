"""An array in a file before it is opened, and what the user says about the file."""

from collections.abc import Callable
from dataclasses import dataclass, field

from bri_cli.errors import InputError
from bri_cli.formats.missing import Missing
from bri_cli.formats.source import Labels, Source


@dataclass(frozen=True)
class Entry:
    """One array in a file, before it is opened."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    layout: str
    open: Callable[[], Source]
    numeric: bool = True
    auxiliary: bool = False  # coordinates and labels: chosen only by name
    refusal: str = ""  # what it is and what to do, if bri cannot read it
    words: Callable[[], Labels | None] | None = None  # its strings, which may be the ids of another array
    hidden: bool = False  # a hidden sheet, or a field of a struct: never preferred to what is in plain view
    notes: dict[str, Labels] = field(default_factory=dict)  # lists of strings among its attributes

    @classmethod
    def refused(cls, name: str, refusal: str, shape: tuple[int, ...] = ()) -> "Entry":
        def fail() -> Source:
            raise InputError(f"{name} is {refusal}.")

        return cls(name, shape, refusal.partition(";")[0], "", fail, numeric=False, refusal=refusal)


@dataclass(frozen=True)
class Apart:
    """An option that sets columns of a table apart from its numbers."""

    option: str
    columns: str  # as the option gives them; "" for the last one
    if_present: bool = False  # they are another file's, so only columns with the same names are meant
    may_be_ids: bool = False  # it is one column that groups the rows, which their ids may do as well

    @property
    def is_list(self) -> bool:
        return self.option != "--target" and not self.may_be_ids


@dataclass(frozen=True)
class Hints:
    """What the user says about a file that does not say it itself."""

    square: bool | None = True  # a square matrix is wanted, or a table; None for either
    rows: int | None = None  # how many rows the table must have
    fewer_rows: int | None = None  # or so many, after --keep and --drop
    dataset: str | None = None
    transposed: bool = False
    raw_dtype: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_rows: int | None = None
    label_columns: int | None = None
    columns: str | None = None  # of a table: those to use
    apart: tuple[Apart, ...] = ()
    id: str | None = None  # the column that has the ids
    missing: Missing = field(default_factory=Missing)
    entries: str | None = None  # how the keys of a list count, or "none"
    tall: bool = False  # its rows stream, so there may be any number of them
    records: bool = False  # its ids may repeat, and its columns are read through `Sheet.records`
    labelled: bool = False  # its ids come from elsewhere, or do not matter
    room: Callable[[int], int] | None = None  # bytes of memory that the decoder of a file of so many may take
    symmetric: str | None = None  # only this triangle counts, or the "mean" of both
    lenient: bool = False  # missing entries are read as NaN, since they may lie outside what is used
    known: Labels | None = None  # the labels that its rows should have
    taken: str | None = None  # an array in the same file that is already the matrix
    scratch: str = "."  # for a copy of input that cannot be read twice
    flag: str = "--"  # how this file's options are spelled, for messages
