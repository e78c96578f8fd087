"""A solver answers questions about one matrix. `solutions` is enough; it may offer faster ways to the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bri_cli.algorithms.checks.inverses import check_inverse
from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.factorization.factors import Factors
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
from bri_cli.slabs import bands, widened

TOLERANCE = 1e-10  # of a residual, where a method stops short of the working precision
_UNIT_TOLERANCE = 1e-9  # for columns of the identity, whose solutions are large beside their residuals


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

    def facts(self) -> Facts:
        raise NotImplementedError

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        """Solve M·X = B for the group's columns. Returns Xᵀ and the verdict of its check against M.

        Raises `CheckError` if that check fails.
        """
        raise NotImplementedError

    def surveyed(self) -> tuple[Scaling, Probed]:
        """What a whole inverse is checked against."""
        raise NotImplementedError

    def kept_factors(self) -> tuple[Factors, NullPart | None]:
        """Write the factors to disk. Returns them, and what stands for the null space under --pseudo."""
        raise NotImplementedError

    def require_same_matrix(self) -> None:
        """After work was taken over from files that only seem to be the same. Raises unless that can be shown."""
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
        scaling, probed = self.surveyed()
        if order is not None:
            scaling, probed = scaling.with_rows(order), probed.with_rows(order)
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

        return self._in_groups(Group(question.rhs), write, target)

    def _as_columns(self, everything: Group, rows: Array, target: Target) -> Verdict:
        def write(out: Receipt, columns: slice, group: Group, x: Array) -> None:
            for part in bands(len(rows), len(x) * x.itemsize):
                out.write(part.start, columns.start, x[:, rows[part]].T)

        if done := self._marked():
            self._require_solved(_some(everything, slice(0, done)), rows, target)
        return self._in_groups(everything, write, target, done)

    def _marked(self) -> int:
        """How many columns a job of format 1 or 2 had finished. It kept no checksums of them."""
        return int(np.append(self.engine.ledger.entries.get("marks", {}).get("done", []), 0).argmin())

    def _require_solved(self, done: Group, rows: Array, target: Target) -> None:
        """A random mixture of the written solutions must solve the same mixture of their right-hand sides."""
        dtype, count = widened(target.values.dtype), done.rhs.shape[1]
        sizes = np.max([np.abs(b).max(axis=0) for _, b in done.rhs.slabs(dtype)], axis=0)
        mix = random_probes(count, np.dtype(float))[:, :1] / np.where(sizes > 0, sizes, 1)[:, None]
        written = views.of_values(target.values, "the partial output").take(None, np.arange(count))
        b, x = (np.concatenate([part @ mix for _, part in matrix.slabs(dtype)]) for matrix in (done.rhs, written))
        right = self._checked(replace(done, rhs=held(b, "a mixture")), lambda share: None)[0][0]
        limit = max(1e-7, 1e3 * float(np.finfo(self.dtype).eps)) * np.abs(right).max()
        if not np.abs(right[rows] - x[:, 0]).max() <= limit:
            raise DamagedError("the partial output")

    def _is_split(self, group: Group) -> bool:
        return group.rhs.dtype.kind == "c" and self.dtype.kind != "c"

    def _checked(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        """A real solver takes the two parts of a complex column one after the other."""
        if not self._is_split(group):
            return self.solutions(group, advance)
        (real, first), (imaginary, second) = (
            self.solutions(replace(group, rhs=views.mapped(group.rhs, part)), lambda share: advance(share / 2))
            for part in (lambda values, _: values.real, lambda values, _: values.imag)
        )
        return real + 1j * imaginary, max(first, second, key=lambda verdict: verdict.residual)

    def _in_groups(
        self,
        everything: Group,
        write: Write,
        target: Target,
        start: int = 0,
    ) -> Verdict:
        """Each group leaves a receipt, by which it is read back: at the end, or by a run that continues this one."""
        engine, count, shelf = self.engine, everything.rhs.shape[1], target.shelf
        width, records = max(1, self.width // (1 + self._is_split(everything))), []
        engine.progress.begin(count)
        engine.progress.advance(start, earlier=True)
        while start < count:
            record = shelf and engine.recall(engine.make(shelf)("columns", start))
            stop = int(record["stop"]) if record else count
            if record and is_as_written(record, target.values):
                engine.progress.advance(stop - start, earlier=True)
            else:
                if record and target.kept:
                    warn("a part of the partial output is damaged; computing it again.")
                columns, receipt = slice(start, stop := min(stop, start + width)), Receipt(target.values)
                group = _some(everything, columns)
                x, verdict = self._checked(group, lambda share, n=stop - start: engine.progress.advance(n * share))  # type: ignore[misc]
                write(receipt, columns, group, x)
                del x
                figures = [verdict.residual, verdict.rcond or 0, verdict.error, verdict.inverse_norm]
                record = receipt.record | {"stop": np.asarray(stop), "verdict": np.array(figures)}
                if shelf:
                    engine.note(shelf("columns", start), record)
            records.append(record)
            start = stop
        if shelf and not all(is_as_written(record, target.values) for record in records):
            raise DamagedError("the partial output")
        verdicts = np.array([record["verdict"] for record in records] or [np.zeros(4)])
        residual, _, error, inverse_norm = verdicts.max(axis=0).tolist()
        return Verdict(residual, float(verdicts[:, 1].min()) or None, error, inverse_norm)


def _some(group: Group, columns: slice) -> Group:
    return replace(group, rhs=group.rhs.take(None, np.arange(columns.start, columns.stop)))
