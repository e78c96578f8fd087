"""A solver answers questions about one matrix. `solutions` is enough; it may offer faster ways to the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bri_cli.algorithms.checks.inverses import check_inverse
from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.factorization.factors import StoredFactors
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array, DType
from bri_cli.errors import DamagedError
from bri_cli.formats.storage import Held
from bri_cli.matrices import views
from bri_cli.matrices.grid import blocks_across, overlap, shifted
from bri_cli.matrices.matrix import Matrix, held
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import random_probes
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.questions import Diagonal, Forms, Part, Question, Solve, Target, Whole
from bri_cli.notices import warn
from bri_cli.runtime.store.receipts import Receipt, is_as_written
from bri_cli.runtime.store.records import Record
from bri_cli.slabs import bands, widened

TOLERANCE = 1e-10  # of a residual, where a method stops short of the working precision
_UNIT_TOLERANCE = 1e-9  # for columns of the identity, whose solutions are large beside their residuals
_ROUGH_TOLERANCE = 1e-5  # the error of bᵀ·x is of the order of its square


@dataclass(frozen=True)
class Facts:
    """What a solver has learnt of its matrix."""

    method: str | None
    logdet: float | None = None
    sign: float | complex | None = None
    positive_definite: bool | None = None
    details: dict[str, Any] = field(default_factory=dict)
    negative: int | None = None  # eigenvalues, in spite of a positive diagonal; 0 if they were not counted
    promised_error: float | None = None  # relative, of each column, by a method that stops short of rounding


@dataclass(frozen=True)
class Group:
    """Right-hand sides that are solved together, in memory."""

    rhs: Matrix
    tolerance: float = TOLERANCE
    transposed: bool = False


Advance = Callable[[float], None]  # is told of each share of the work
Write = Callable[[Receipt, slice, Group, Array], None]  # the `solutions` of a group, which are these columns


class Solver:
    engine: Engine
    m: int
    dtype: DType
    width: int  # the most columns in a group
    picks = False  # it answers a `Pattern` without the rest of the inverse

    def facts(self) -> Facts:
        raise NotImplementedError

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        """Solve M·X = B for the group's columns. Returns Xᵀ and the verdict of its check against M.

        Raises `CheckError` if that check fails.
        """
        raise NotImplementedError

    def surveyed(self) -> tuple[Scaling, Probed]:
        """The scaling of the matrix and its products with the probes, against which a whole inverse is checked."""
        raise NotImplementedError

    def kept_factors(self) -> tuple[StoredFactors, NullPart | None]:
        """Write the factors to disk. Returns them, and what stands for the null space under --pseudo."""
        raise NotImplementedError

    def require_same_matrix(self) -> None:
        """Raise unless saved work, taken over from files that only seemed the same, can be shown to fit the matrix."""
        raise DamagedError("the saved work")

    def answer(self, question: Question, target: Target) -> Verdict:
        match question:
            case Whole():
                return self.whole(question, target)
            case Part():
                return self.part(question, target)
            case Diagonal():
                return self.diagonal(question, target)
            case Solve():
                return self.solve(question, target)
        assert isinstance(question, Forms)
        return self.forms(question, target)

    def times(self, b: Array) -> tuple[Array, Verdict]:
        """N·B, in memory."""
        x = Held(np.zeros(b.shape, self.dtype))
        return x.values, self.answer(Solve(held(b, "the right-hand side")), Target(x))

    def whole(self, question: Whole, target: Target) -> Verdict:
        """Solutions with Mᵀ serve as rows, which keeps I − N·M small. They are held to LAPACK's test."""
        order = question.order
        everything = Group(views.units(self.m, np.arange(self.m)), tolerance=0.0, transposed=True)

        def write(out: Receipt, columns: slice, _: Group, x: Array) -> None:
            for part in bands(len(x), x[0].nbytes):
                out.write(columns.start + part.start, 0, x[part] if order is None else x[part][:, order])

        self._in_groups(everything, write, target, self._marked())
        return self._checked_whole(order, target)

    def _checked_whole(self, order: Array | None, target: Target) -> Verdict:
        scaling, probed = self.surveyed()
        if order is not None:
            scaling = scaling.with_rows(order)
            probed = probed.with_rows(order)
        with self.engine.progress.paused():
            verdict = check_inverse(self.engine.run, target.values, scaling, self.engine.grid_for(self.m), probed)
        return verdict.with_units(scaling, probed.norm)

    def part(self, question: Part, target: Target) -> Verdict:
        everything = Group(views.units(self.m, question.own_columns), _UNIT_TOLERANCE)
        return self._as_columns(everything, question.rows, target)

    def solve(self, question: Solve, target: Target) -> Verdict:
        everything = Group(question.rhs, transposed=question.transposed)
        return self._as_columns(everything, np.arange(self.m), target)

    def diagonal(self, question: Diagonal, target: Target) -> Verdict:
        edges = question.edges

        def write(out: Receipt, rows: slice, _: Group, x: Array) -> None:
            if edges is None:
                return out.write(rows.start, 0, x.diagonal(rows.start)[:, None])
            for block in blocks_across(edges, rows):
                part = overlap(block, rows)
                out.write(part.start, 0, x[shifted(part, rows.start), block])

        everything = Group(views.units(self.m, np.arange(self.m)), _UNIT_TOLERANCE, transposed=True)
        return self._in_groups(everything, write, target)

    def forms(self, question: Forms, target: Target) -> Verdict:
        def write(out: Receipt, columns: slice, group: Group, x: Array) -> None:
            sums = sum(np.einsum("ij,ji->j", b, x[:, rows]) for rows, b in group.rhs.slabs(widened(x.dtype)))
            out.write(columns.start, 0, np.reshape(sums, (-1, 1)))

        tolerance = _ROUGH_TOLERANCE if question.rough else TOLERANCE
        return self._in_groups(Group(question.rhs, tolerance), write, target)

    def _as_columns(self, everything: Group, rows: Array, target: Target) -> Verdict:
        def write(out: Receipt, columns: slice, group: Group, x: Array) -> None:
            for part in bands(len(rows), len(x) * x.itemsize):
                out.write(part.start, columns.start, x[:, rows[part]].T)

        done = self._marked()
        if done:
            self._require_solved(_some(everything, slice(0, done)), rows, target)
        return self._in_groups(everything, write, target, done)

    def _marked(self) -> int:
        """How many columns a job of format 1 or 2 had finished. It kept no checksums of them."""
        marks = self.engine.ledger.entries.get("marks", {}).get("done", np.zeros(0))
        return int(np.append(marks, 0).argmin())  # the first that is not marked

    def _require_solved(self, done: Group, rows: Array, target: Target) -> None:
        """A random mixture of the written solutions must solve the same mixture of their right-hand sides."""
        dtype = widened(target.values.dtype)
        count = done.rhs.shape[1]
        sizes = np.max([np.abs(b).max(axis=0) for _, b in done.rhs.slabs(dtype)], axis=0)
        mix = random_probes(count, np.dtype(float))[:, :1] / np.where(sizes > 0, sizes, 1)[:, None]

        def mixed(matrix: Matrix) -> Array:
            return np.concatenate([part @ mix for _, part in matrix.slabs(dtype)])

        written = mixed(views.of_values(target.values, "the partial output").take(None, np.arange(count)))[:, 0]
        [right], _ = self._checked(replace(done, rhs=held(mixed(done.rhs), "a mixture")), lambda share: None)
        limit = max(1e-7, 1e3 * float(np.finfo(self.dtype).eps)) * np.abs(right).max()
        if not np.abs(right[rows] - written).max() <= limit:
            raise DamagedError("the partial output")

    def _is_split(self, group: Group) -> bool:
        return group.rhs.dtype.kind == "c" and self.dtype.kind != "c"

    def _checked(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        """As `solutions`. A real solver takes the two parts of a complex column one after the other."""
        if not self._is_split(group):
            return self.solutions(group, advance)

        def solutions_of(part: Callable[[Array], Array]) -> tuple[Array, Verdict]:
            rhs = views.mapped(group.rhs, lambda values, _: part(values))
            return self.solutions(replace(group, rhs=rhs), lambda share: advance(share / 2))

        real, first = solutions_of(np.real)
        imaginary, second = solutions_of(np.imag)
        return real + 1j * imaginary, max(first, second, key=lambda verdict: verdict.residual)

    def _one_group(self, everything: Group, columns: slice, write: Write, target: Target) -> Record:
        """Solve for these columns and write them. Returns their receipt and their verdict."""
        count = columns.stop - columns.start
        group = _some(everything, columns)
        x, verdict = self._checked(group, lambda share: self.engine.progress.advance(count * share))

        receipt = Receipt(target.values)
        write(receipt, columns, group, x)
        figures = [verdict.residual, verdict.rcond or 0, verdict.error, verdict.inverse_norm]
        return receipt.record | {"stop": np.asarray(columns.stop), "verdict": np.array(figures)}

    def _in_groups(self, everything: Group, write: Write, target: Target, start: int = 0) -> Verdict:
        """Each group leaves a receipt, by which it is read back: at the end, or by a run that continues this one."""
        engine = self.engine
        shelf = target.shelf and engine.make(target.shelf)
        count = everything.rhs.shape[1]
        width = max(1, self.width // 2) if self._is_split(everything) else self.width
        engine.progress.begin(count)
        engine.progress.advance(start, earlier=True)

        records = []
        while start < count:
            record = engine.recall(shelf("columns", start)) if shelf else None
            if record and is_as_written(record, target.values):
                engine.progress.advance(int(record["stop"]) - start, earlier=True)
            else:
                if record and target.kept:
                    warn("a part of the partial output is damaged; computing it again.")
                stop = min(start + width, int(record["stop"]) if record else count)
                record = self._one_group(everything, slice(start, stop), write, target)
                if shelf:
                    engine.note(shelf("columns", start), record)
            records.append(record)
            start = int(record["stop"])

        if shelf and not all(is_as_written(record, target.values) for record in records):
            raise DamagedError("the partial output")
        return _worst(records)


def _some(group: Group, columns: slice) -> Group:
    return replace(group, rhs=group.rhs.take(None, np.arange(columns.start, columns.stop)))


def _worst(records: list[Record]) -> Verdict:
    """Of the verdicts of some groups."""
    if not records:
        return Verdict(0.0, None)
    residuals, rconds, errors, inverse_norms = np.array([record["verdict"] for record in records]).T
    return Verdict(float(residuals.max()), float(rconds.min()) or None, float(errors.max()), float(inverse_norms.max()))
