"""bri lssvm"""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.commands.diag import diagonal_flops
from bri_cli.commands.folds import by_factors, by_gradients
from bri_cli.errors import InputError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.computed.kernel import kernel_matrix
from bri_cli.formats.matrix import Matrix, Storage, Held
from bri_cli.formats.writers.result import Result
from bri_cli.formats.writers.text import as_text
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import Problem, require_k, working_dtype
from bri_cli.job.input.response import Response, open_data, shuffled_points
from bri_cli.job.input.roster import list_files
from bri_cli.runtime.spool import temporary_file
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.options import Options, require_factoring, require_kernel_options, require_positive, validated
from bri_cli.job.output.file import File
from bri_cli.job.output.staging import Output
from bri_cli.job.plan import HELD, Work
from bri_cli.job.report import Report
from bri_cli.job.resumable import Resumable
from bri_cli.job.scratch_free.gradients import Iterative
from bri_cli.runtime.meter import Meter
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


def _fold_edges(n: int, folds: int | None) -> Array:
    """The first n mod L folds have one point more, as from numpy.array_split."""
    count = n if folds is None else folds
    if not 2 <= count <= n:
        raise InputError(f"{count} folds cannot be made from {n} rows; give --folds from 2 to {n}, or loo.")
    return np.concatenate([[0], np.cumsum(n // count + (np.arange(count) < n % count))])


def _predictions(out: str, response: Response, rows: Array, fold_of: Array, inputs: Sequence[str], force: bool) -> File:
    if not out.lower().endswith((".csv", ".tsv")):
        raise InputError(f"the predictions are a text table, so -o {out} must end in .csv or .tsv.")

    def export(path: str, staged: Storage) -> None:
        staged.read(0, 0, values := np.empty(staged.shape))
        with open(path, "w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, delimiter=output.format, lineterminator="\n")
            writer.writerow(["row", "fold", "actual", "predicted", "score"])
            for row, (predicted, score) in enumerate(values):
                actual, guess = response.name(response.values[row]), response.name(predicted)
                writer.writerow([rows[row], fold_of[row], as_text(actual), as_text(guess), repr(float(score))])

    output = File(Result("predictions", (len(fold_of), 2), np.dtype(float)), out, inputs, force, export)
    return output


@plain_errors()
def lssvm(data: str, out: str | None, design: Design, options: Options) -> Report:
    began, options = Meter(), validated(options)
    require_factoring(options, "lssvm")
    kind = options.get("kernel") or "rbf"
    require_kernel_options({"kernel": kind, "sigma": design.sigmas[0]} if design.sigmas else {"kernel": kind})
    for name, values in (("gamma", design.gammas), ("sigma", design.sigmas)):
        for value in values:
            require_positive(name, value)
    features, response, roster = open_data(data, design.target, design.task, options)
    n, dtype = features.shape[0], working_dtype(options, features.dtype)
    if dtype.kind == "c":
        raise InputError("an LS-SVM is real; give real data, and --dtype float64 or float32.")
    require_k(options, n)
    edges, order = _fold_edges(n, design.folds), np.random.default_rng(design.seed).permutation(n)
    position, largest = np.argsort(order), int(np.diff(edges).max())
    grid = list(dict.fromkeys(product(design.gammas, design.sigmas or [1.0])))
    files = features.files + list_files(options)
    problem = Problem(n, dtype, None, None, 0.0, files, kernel_matrix(features, grid[0][1], None, kind), roster=roster)
    output = Output(Result("predictions", (n, 2), np.dtype(float)))
    if out:
        fold_of = np.searchsorted(edges, position, "right") - 1
        output = _predictions(out, response, roster.rows, fold_of, files, options.get("force", False))
    work = Work(
        "lssvm",
        lambda spd: diagonal_flops(n, largest, spd),
        (repr(design),),
        scratch=lambda tiles, _: n * (min(n, tiles.tile + 2 * largest) + 2 * largest + 2 * features.shape[1]),
        memory=64 * n * (response.columns + 1),
        traffic=lambda traffic, tiles: traffic.diagonal(largest / tiles.tile) + traffic.passes(2),
        repeats=len(grid),
    )
    # The bias absorbs a constant, so a large offset is taken out before rounding to the working precision.
    offset = 0.0 if response.classes else float(response.values.mean())
    y = response.coded()[order] - offset

    def search(points: Matrix, validate: Callable[[int, Matrix], Record]) -> Outcome:
        rows: list[dict[str, Any]] = []
        for index, (gamma, sigma) in enumerate(grid):
            found = validate(index, replace(kernel_matrix(points, sigma, None, kind), shift=1 / gamma))
            # Scores that version 1 saved have the offset in them.
            predictions = response.predict(found["scores"][position] + float(found.get("offset", 0)))
            rows.append(
                {"gamma": gamma, "sigma": sigma if design.sigmas else None, **response.measure(predictions[:, 0])}
            )
            if rows[-1] is max(rows, key=response.merit):
                best, (residual, rcond, logdet), used = (rows[-1], found["figures"].tolist(), str(found["method"]))
                output.values.write(0, 0, predictions)
        details = {"task": response.task, "folds": len(edges) - 1, **best, "grid": rows}
        details |= {"classes": response.classes} if response.classes else {}
        definite = used in ("cholesky", "cg") or None
        return Outcome(Verdict(residual, rcond), used, None, details, None if used == "cg" else logdet, definite)

    def with_scratch(engine: Engine) -> Outcome:
        root, method = engine.state.root, options.get("method", "auto")

        def validate(index: int, h: Matrix) -> Record:
            shelf = root.part(f"grid{index}")
            found = engine.remember(
                root("grid", index), lambda: by_factors(engine, shelf, h, y, edges, method) | centred
            )
            engine.drop(shelf)
            return found

        copy = RawFile.create(root("points"), features.shape, np.dtype(float))
        return search(
            shuffled_points(engine.spooled(features, "table"), position, copy, standardize=design.standardize), validate
        )

    def without_scratch(engine: Engine) -> Outcome:
        held = 8 * n * features.shape[1] <= HELD
        copy = (
            Held(np.zeros(features.shape)) if held else temporary_file(job.scratch, features.shape, np.dtype(float))
        )
        points = shuffled_points(job.readable(features, engine), position, copy, standardize=design.standardize)
        engine.progress.begin(job.work.repeats * job.count)
        outcome = search(points, lambda _, h: by_gradients(job, engine, h, y, edges) | centred)
        return replace(outcome, details=outcome.details | {"passes": job.passes})

    centred = {"offset": np.asarray(offset)}
    if options.get("method") != "cg":
        return Resumable(problem, work, options, output, began).run(with_scratch)
    copy_bytes = 8 * n * features.shape[1]
    work = replace(
        work,
        memory=work.memory + copy_bytes * (copy_bytes <= HELD),
        repeats=len(grid) * (1 if largest == 1 else len(edges) - 1),
    )
    job = Iterative(problem, work, options, output, began, n if largest == 1 else 1 + response.columns, n)
    job.journaled = False
    return job.start(without_scratch)
