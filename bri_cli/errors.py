"""Each failure, with its exit status."""

from collections.abc import Sequence


class BriError(Exception):
    """A failure whose message names the cause and the remedy."""

    status = 1


class InputError(BriError):
    """Bad usage or bad input."""

    status = 2


class SingularError(BriError):
    """The matrix, or a pivot that the chosen method needs, is singular at the working precision."""

    status = 3

    def __init__(self, message: str, rows: Sequence[int] = (), *, advised: bool = False) -> None:
        """`rows` are those that depend on each other, if that is known. An `advised` message has its remedy."""
        super().__init__(message)
        self.rows = rows
        self.advised = advised


class PivotError(SingularError):
    """A method without pivoting met a singular block, in a matrix that may be regular."""


class CheckError(BriError):
    """A result failed its check and was not published."""

    status = 3


class ResourceError(BriError):
    """Not enough memory, disk or time."""

    status = 4


class NotPositiveDefiniteError(SingularError):
    """A method for positive definite matrices met another. If that is not even `symmetric`, no ridge would help."""

    def __init__(
        self, message: str, rows: Sequence[int] = (), *, advised: bool = False, symmetric: bool = True
    ) -> None:
        super().__init__(message, rows, advised=advised)
        self.symmetric = symmetric


class UnstableError(CheckError):
    """A symmetric factorization needs pivots that it cannot reach."""


class ClusterError(InputError):
    """The Dask cluster cannot do the job as it is set up."""


class DoubtError(InputError):
    """Under --strict, the input could be read in two ways."""


class NotSquareError(InputError):
    """A file holds a table, or several arrays, and no square matrix."""


class NoSuchColumnError(InputError):
    """A table lacks a column that an option names."""


class HeaderlessError(InputError):
    """A binary file does not say what type its numbers have."""


class NotSymmetricError(InputError):
    """A method for symmetric matrices met a pair of entries that differ."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding}, as this method needs; use --method lu, or make it so with --symmetric."


class DamagedError(CheckError):
    """A stored tile is missing, or is not what was written."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.path = path

    def __str__(self) -> str:
        return f"{self.path} is missing or damaged; check the disk, or choose another with --scratch."


class Interrupted(KeyboardInterrupt):
    """A signal asked the job to stop."""

    def __init__(self, signal: int) -> None:
        super().__init__(signal)
        self.status = 128 + signal


def missing_extra(need: str, extra: str) -> InputError:
    return InputError(
        f"{need} needs the optional extra '{extra}'; in bri's source folder run: pip install '.[{extra}]'"
    )
