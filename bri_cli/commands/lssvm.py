"""bri lssvm"""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.inverse import solve
from bri_cli.algorithms.lssvm import FoldBlock, Trained, solve_in_memory
from bri_cli.blas import Array
from bri_cli.commands.diag import diagonal_flops, write_diagonal
from bri_cli.errors import InputError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.computed.kernel import kernel_matrix
from bri_cli.formats.matrix import Matrix, Storage, Window
from bri_cli.formats.writers.result import Result
from bri_cli.formats.writers.text import as_text
from bri_cli.job.decomposition import Decomposition
from bri_cli.job.engine import Engine
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.job.options import Options, require_factoring, require_positive, validated
from bri_cli.job.output.file import File
from bri_cli.job.output.staging import Output
from bri_cli.job.plan import Work
from bri_cli.job.problem import Problem, require_k, working_dtype
from bri_cli.job.report import Report
from bri_cli.job.response import Response, open_data, shuffled_points
from bri_cli.job.resumable import Resumable
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record


@dataclass(frozen=True)
class Design:
    """What to cross-validate."""

    gammas: Sequence[float]
    sigmas: Sequence[float]
    folds: int | None  # None leaves one out
    target: str | None = None
    task: str | None = None
    seed: int = 0
    standardize: bool = False


def _solve(engine: Engine, factors: Factors, shelf: Shelf, b: Array) -> tuple[Array, float]:
    x = Window(np.zeros(b.shape, engine.dtype))
    engine.drop(shelf)  # the solution is in memory, so this short step starts afresh
    solver = solve.Solve(factors, engine.state.make(shelf), Matrix(Window(b), "the response"), engine.blocking)
    return x.values, solver.run(engine.run, x).residual


def _fold_residuals(engine: Engine, shelf: Shelf, block: FoldBlock, alpha: Array) -> Array:
    if block.shape[0] <= engine.grid.tile:
        c = engine.workspace.temporary(*block.shape)
        block.read(0, 0, c)
        return solve_in_memory(c, alpha)
    engine.drop(shelf)
    matrix = Matrix(block, "a fold's block of the inverse", hermitian=True)
    factors = Decomposition(engine, matrix, engine.state.make(shelf), lambda _: 0.0).run("auto")
    residuals, _ = _solve(engine, factors, shelf.part("solve"), alpha)
    engine.drop(shelf)
    return residuals


def _cross_validate(engine: Engine, shelf: Shelf, h: Matrix, y: Array, edges: Array, method: str) -> Record:
    """Held-out function values for one γ and σ, with the points in fold order."""
    n, largest = len(y), int(np.diff(edges).max())
    factors = Decomposition(engine, h, engine.state.make(shelf), partial(diagonal_flops, n, largest)).run(method)

    def train() -> Record:
        solution, residual = _solve(engine, factors, shelf.part("solve"), np.column_stack([np.ones(n), y]))
        return {"solution": solution, "residual": np.asarray(residual)}

    known = engine.remember(shelf("trained"), train)
    trained = Trained.from_solution(known["solution"])
    blocks = RawFile.create(shelf("blocks"), (n, largest), engine.dtype)
    parts = engine.state.make(shelf.part("diagonal"))
    verdict = write_diagonal(engine, factors, parts, edges if largest > 1 else None, blocks, consume=True)
    if largest == 1:
        blocks.read(0, 0, diagonal := np.empty((n, 1), engine.dtype))
        residuals = trained.leave_one_out(diagonal[:, 0])
    else:
        residuals = np.empty_like(trained.alpha)
        for fold in (slice(*edge) for edge in pairwise(edges.tolist())):
            block = FoldBlock(blocks, trained, fold)
            residuals[fold] = _fold_residuals(engine, shelf.part("fold"), block, trained.alpha[fold])
    figures = [max(verdict.residual, float(known["residual"])), factors.rcond, factors.determinant()[0]]
    return {"scores": y - residuals, "figures": np.array(figures), "method": np.asarray(factors.method)}


def _fold_edges(n: int, folds: int | None) -> Array:
    """The first n mod L folds have one point more, as from numpy.array_split."""
    count = n if folds is None else folds
    if not 2 <= count <= n:
        raise InputError(f"{count} folds cannot be made from {n} rows; give --folds from 2 to {n}, or loo.")
    return np.concatenate([[0], np.cumsum(n // count + (np.arange(count) < n % count))])


def _predictions(out: str, response: Response, fold_of: Array, inputs: Sequence[str], force: bool) -> File:
    if not out.lower().endswith((".csv", ".tsv")):
        raise InputError(f"the predictions are a text table, so -o {out} must end in .csv or .tsv.")

    def export(path: str, staged: Storage) -> None:
        staged.read(0, 0, values := np.empty(staged.shape))
        with open(path, "w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, delimiter=output.format, lineterminator="\n")
            writer.writerow(["row", "fold", "actual", "predicted", "score"])
            for row, (predicted, score) in enumerate(values):
                actual, guess = response.name(response.values[row]), response.name(predicted)
                writer.writerow([row, fold_of[row], as_text(actual), as_text(guess), repr(float(score))])

    output = File(Result("predictions", (len(fold_of), 2), np.dtype(float)), out, inputs, force, export)
    return output


@plain_errors()
def lssvm(data: str, out: str | None, design: Design, options: Options) -> Report:
    began, options = Meter(), validated(options)
    require_factoring(options, "lssvm")
    for name, values in (("gamma", design.gammas), ("sigma", design.sigmas)):
        for value in values:
            require_positive(name, value)
    features, response = open_data(data, design.target, design.task, options)
    n, dtype = features.shape[0], working_dtype(options, features.dtype)
    if dtype.kind == "c":
        raise InputError("an LS-SVM is real; give real data, and --dtype float64 or float32.")
    require_k(options, n)
    edges, order = _fold_edges(n, design.folds), np.random.default_rng(design.seed).permutation(n)
    position, largest = np.argsort(order), int(np.diff(edges).max())
    grid = list(dict.fromkeys(product(design.gammas, design.sigmas)))
    problem = Problem(n, dtype, None, None, 0.0, features.files, kernel_matrix(features, grid[0][1], None))
    output = Output(Result("predictions", (n, 2), np.dtype(float)))
    if out:
        fold_of = np.searchsorted(edges, position, "right") - 1
        output = _predictions(out, response, fold_of, features.files, options.get("force", False))
    work = Work(
        "lssvm",
        lambda spd: diagonal_flops(n, largest, spd),
        (repr(design),),
        scratch=lambda tiles, _: n * (min(n, tiles.tile + 2 * largest) + 2 * largest + 2 * features.shape[1]),
        memory=64 * n * (response.columns + 1),
        traffic=lambda traffic, tiles: traffic.diagonal(largest / tiles.tile) + traffic.passes(2),
        repeats=len(grid),
    )
    job = Resumable(problem, work, options, output, began)

    def compute(engine: Engine) -> Outcome:
        root, y = engine.state.root, response.coded()[order]
        points = shuffled_points(engine.spooled(features, "table"), position, design.standardize, root("points"))
        rows: list[dict[str, Any]] = []
        for index, (gamma, sigma) in enumerate(grid):
            shelf, h = root.part(f"grid{index}"), replace(kernel_matrix(points, sigma, None), shift=1 / gamma)
            method = options.get("method", "auto")
            found = engine.remember(root("grid", index), partial(_cross_validate, engine, shelf, h, y, edges, method))
            engine.drop(shelf)
            predictions = response.predict(found["scores"][position])
            rows.append({"gamma": gamma, "sigma": sigma, **response.measure(predictions[:, 0])})
            if rows[-1] is max(rows, key=response.merit):
                best, (residual, rcond, logdet), used = (rows[-1], found["figures"].tolist(), str(found["method"]))
                output.values.write(0, 0, predictions)
        details = {"task": response.task, "folds": len(edges) - 1, **best, "grid": rows}
        details |= {"classes": response.classes} if response.classes else {}
        return Outcome(Verdict(residual, rcond), used, details=details, logdet=logdet)

    return job.run(compute)
