"""The options that each command offers. The command line and the Python functions both follow from this."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bri_cli.options import (
    FLAGS,
    KERNELS,
    MATRIX,
    OUTPUT,
    RESOURCES,
    TEXT,
    Flag,
    Options,
    checked,
    second_options,
    validated,
)

OWN = "Options"  # the heading of a command's own


@dataclass(frozen=True)
class Given:
    """What a call has given, checked."""

    options: Options  # the shared ones
    own: dict[str, Any]
    second: dict[str, Options]  # the reading options of each further file, without their prefix


@dataclass(frozen=True)
class Offer:
    shared: list[str]
    own: dict[str, Flag] = field(default_factory=dict)
    second: dict[str, list[str]] = field(default_factory=dict)  # the reading options of each further file

    def parse(self, given: Mapping[str, Any]) -> Given:
        rest = dict(given)
        own = {}
        for name, declared in self.own.items():
            value = rest.pop(name, declared.idle)
            if value is not None:
                own[name] = checked(name, declared, value)
        second = {prefix: second_options(prefix, rest) for prefix in self.second}
        return Given(validated(rest), own, second)


def _under(*headings: str, but: str = "") -> list[str]:
    return [name for name, declared in FLAGS.items() if declared.heading in headings and name not in but.split()]


def _reading(but: str = "") -> list[str]:
    return [name for name, declared in FLAGS.items() if declared.reading and name not in but.split()]


_ALL = _under(MATRIX, TEXT, RESOURCES, OUTPUT)
_ID = Flag(OWN, "COLUMN", "The column of ids. [default: one named id or IID]", "column")
_MISSING = Flag(OWN, "LIST", "Codes for a missing value, like -9; or none.", "list")
_SEED = Flag(OWN, "N", "The random seed. [default: 0]", "index", idle=0)
_GENERATED = {
    "m": Flag(OWN, "M", "The order of the matrix.", "count", required=True),
    "matrix": Flag(OWN, ("gaussian", "spd", "lssvm"), "Its kind. [default: gaussian]", idle="gaussian"),
    "seed": _SEED,
}

INVERT = Offer(_ALL, {"pattern": Flag(OWN, "", "Only the entries where M has one, as .mtx or .npz.")})
FACTOR = Offer(_ALL)
BLOCK = Offer(
    _ALL,
    {
        "row": Flag(OWN, "I", "The block row, from 0.", "whole"),
        "col": Flag(OWN, "J", "The block column, from 0.", "whole"),
        "select": Flag(OWN, "FILE", "Instead, the rows and columns with these ids, in the matrix's order."),
    },
)
DIAG = Offer(_ALL, {"blocks": Flag(OWN, "", "The K diagonal blocks instead. K defaults to min(8, m).")})
SOLVE = Offer(_ALL, {"id": _ID, "missing": _MISSING}, {"rhs": _reading()})
PREDICT = Offer(
    _under(MATRIX, TEXT, RESOURCES, OUTPUT, but="gamma pseudo"),
    {
        "target": Flag(OWN, "COLUMN", "What to predict, if DATA has more than one column of numbers.", "column"),
        "id": _ID,
        "covariates": Flag(OWN, "LIST", "Columns with fixed effects. Words make a factor.", "list"),
        "factors": Flag(OWN, "LIST", "Columns with an effect for each level; or none.", "list"),
        "missing": _MISSING,
        "weights": Flag(OWN, "COLUMN", "A record's noise is divided by its weight.", "column"),
        "noise": Flag(OWN, "S", "The noise's variance. [default: it and --scale by REML]", "variance"),
        "fit": Flag(OWN, "LIST", "Estimate these of sigma, scale and noise, and hold others that are given.", "list"),
        "random": Flag(OWN, "COLUMN[=V]", "A random effect for each level; V is its variance, if known.", "list"),
        "at": Flag(OWN, "FILE", "With --kernel: predict at these points, and not at those of IN."),
        "variance": Flag(OWN, "", "Add each prediction's variance and each effect's reliability."),
        "also": Flag(OWN, "LIST", "Further columns: pev, total_variance, or columns of the points.", "list"),
        "approximate": Flag(OWN, "", "For many points: estimate, and give variances, from near neighbours."),
        "folds": Flag(OWN, "loo|N|COLUMN", "Cross-validate: each record, N random folds, or by a column.", "column"),
        "held_out": Flag(OWN, "FILE.csv", "With --folds: write each record's held-out prediction."),
        "effects": Flag(OWN, "FILE.csv", "With --kernel genomic or linear: write each marker's effect."),
        "plot": Flag(OWN, "FILE.png", "Draw a map of points in a plane, or else the held-out predictions."),
    },
    {"data": _reading(but="columns entries"), "at": _reading(but="entries")},
)
LSSVM = Offer(
    ["keep", "drop", "count_from", *_reading(), *_under(RESOURCES, OUTPUT)],
    {
        "gamma": Flag(OWN, "G", "Ridge 1/G; several make a grid.", "numbers", required=True),
        "sigma": Flag(OWN, "S", "Kernel width; likewise.", "numbers"),
        "kernel": Flag(OWN, KERNELS, "The kernel. [default: rbf]"),
        "folds": Flag(OWN, "L|loo", "How many folds. [default: 10]", "folds", idle=10),
        "target": Flag(OWN, "COLUMN", "The response, by name or by number from 0. [default: the last]", "column"),
        "task": Flag(OWN, ("classification", "regression"), "[default: from the response]"),
        "standardize": Flag(OWN, "", "Scale each feature to mean 0 and variance 1.", idle=False),
        "at": Flag(OWN, "FILE", "Train the best pair on all rows, and predict for these points."),
        "seed": _SEED,
    },
    {"at": _reading(but="entries")},
)
VERIFY = Offer(
    [*_under(MATRIX, TEXT), "k", "memory", "dtype", "scratch", "threads", "strict", "quiet"],
    second={"inverse": _reading(but="columns")},
)
INFO = Offer(
    [*_under(TEXT), "dataset", "transposed", "raw_dtype", "symmetric", "scratch", "force", "strict", "quiet"],
    {
        "inspect": Flag(OWN, "", "Read it once: symmetry, diagonal, and missing, empty or duplicate rows."),
        "plot": Flag(OWN, "FILE.png", "Draw a heat map of it."),
    },
)
GENERATE = Offer(["dtype", "force", "quiet"], _GENERATED)
MEMCHECK = Offer(
    ["k", "memory", "method", "dtype", "scratch", "threads", "force", "quiet"],
    _GENERATED
    | {
        "compare": Flag(OWN, "", "Also measure numpy.linalg.inv, if it fits."),
        "plot": Flag(OWN, "FILE.png", "Draw RSS over time against the bound."),
    },
)
