"""The commands. Each imports its job only when it runs, which keeps `--help` instant."""

import json as json_module
import logging
from typing import Any, TextIO

import click

import bri_cli
from bri_cli import offers
from bri_cli.cli import printing
from bri_cli.cli.flags import GroupedCommand, flags
from bri_cli.errors import InputError, ResourceError
from bri_cli.system import process

source_argument = click.argument("source", metavar="IN")
output_option = click.option("-o", "--output", metavar="OUT", help="Write to this file, not to stdout.")


def example(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def prepared(options: dict[str, Any]) -> Any:
    """The options that were given. This also sets how much is logged."""
    logging.getLogger("bri").setLevel(logging.WARNING if options.get("quiet") else logging.INFO)
    return {name: value for name, value in options.items() if value is not None}


def file_or_stdout(output: str | None, as_json: bool, options: dict[str, Any]) -> str | TextIO:
    if output not in (None, "-"):
        return str(output)
    if as_json and not options["dry_run"]:
        remedy = "name a file" if output else "add -o OUT"
        raise InputError(f"--json and the numbers would both go to stdout; {remedy} for the numbers.")
    return process.stdout_for_tables()


def _wrote(output: str | None) -> str:
    return "done" if output in (None, "-") else f"wrote {output}"


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog=example("bri invert in.h5 out.h5 --memory 512M", "bri invert --help"),
)
@click.version_option(bri_cli.__version__, prog_name="bri")
def bri() -> None:
    """Invert matrices too large for memory.

    Exit status: 0 done and checked; 2 bad usage or input; 3 singular, or the check failed; 4 not enough memory,
    disk or time. An interrupted job continues when the same command runs again.
    """


bri.command_class = GroupedCommand


@bri.command(epilog=example("bri invert in.h5 out.h5 --k 8"))
@source_argument
@click.argument("out")
@flags(offers.INVERT)
def invert(source: str, out: str, json: bool, **options: Any) -> None:
    """Write the inverse of IN to OUT (.h5, .npy, .csv, .tsv, .mat, .mtx or .giv)."""
    printing.show(bri_cli.invert(source, out, **prepared(options)), json, f"wrote {out}")


@bri.command(epilog=example("bri block in.h5 --row 2 --col 3 -o block.h5", "bri block in.h5 --select ids.txt"))
@source_argument
@output_option
@flags(offers.BLOCK)
def block(source: str, row: int | None, col: int | None, output: str | None, json: bool, **options: Any) -> None:
    """Compute one block of the inverse, or the part for some ids.

    A block is N[I*b:(I+1)*b, J*b:(J+1)*b], where b = ceil(m/K) and K defaults to min(8, m).
    """
    report = bri_cli.block(source, row, col, file_or_stdout(output, json, options), **prepared(options))
    printing.show(report, json, _wrote(output))


@bri.command(epilog=example("bri diag in.h5 -o variances.csv", "bri diag in.h5 --blocks --k 10 -o blocks.h5"))
@source_argument
@output_option
@flags(offers.DIAG)
def diag(source: str, blocks: bool, output: str | None, json: bool, **options: Any) -> None:
    """Compute the diagonal of the inverse."""
    report = bri_cli.diag(source, file_or_stdout(output, json, options), blocks=blocks, **prepared(options))
    printing.show(report, json, _wrote(output))


@bri.command(epilog=example("bri solve in.h5 rhs.csv x.csv"))
@source_argument
@click.argument("rhs")
@click.argument("out")
@flags(offers.SOLVE)
def solve(source: str, rhs: str, out: str, json: bool, **options: Any) -> None:
    """Solve M X = RHS, for a vector or any number of columns. An OUT of - is stdout."""
    printing.show(
        bri_cli.solve(source, rhs, file_or_stdout(out, json, options), **prepared(options)), json, _wrote(out)
    )


@bri.command(
    epilog=example(
        "bri predict herd.grm.bin milk.csv values.csv --target milk --covariates age,barn --variance",
        "bri predict wells.csv wells.csv map.csv --target level --kernel exponential --sigma 20 --at grid.csv",
    )
)
@source_argument
@click.argument("data")
@click.argument("out")
@flags(offers.PREDICT)
def predict(source: str, data: str, out: str, json: bool, **options: Any) -> None:
    """Predict from a covariance IN and the records in DATA: BLUP, kriging or a Gaussian process.

    OUT (.csv, .tsv or .h5) has a row for each row of IN, or for each point of --at.
    """
    report = bri_cli.predict(source, data, file_or_stdout(out, json, options), **prepared(options))
    printing.show(report, json, _wrote(out))
    printing.summarize_model(report.details)


@bri.command(epilog=example("bri factor in.h5 factors", "bri block factors --row 2 --col 3"))
@source_argument
@click.argument("folder", metavar="DIR")
@flags(offers.FACTOR)
def factor(source: str, folder: str, json: bool, **options: Any) -> None:
    """Keep the factorization in DIR, for many later jobs.

    DIR then serves as IN for invert, block, diag and solve, from many processes at once.
    """
    printing.show(bri_cli.factor(source, folder, **prepared(options)), json, f"wrote {folder}")


@bri.command(epilog=example("bri lssvm data.csv --gamma 1,10,100 --sigma 0.5,1 --folds 10 -o predictions.csv"))
@click.argument("data")
@click.option("-o", "--output", metavar="OUT", help="Write the predictions to this .csv or .tsv.")
@flags(offers.LSSVM)
def lssvm(data: str, output: str | None, json: bool, **options: Any) -> None:
    """Cross-validate a least-squares SVM, exactly, and predict with the best."""
    if options["at"] and not (output or options["dry_run"]):
        raise InputError("the predictions for --at need a file; add -o OUT.")
    report = bri_cli.lssvm(data, output, **prepared(options))
    done = f"{report.details.get('folds')}-fold {report.details.get('task')}"
    printing.show(report, json, done, printing.validation_lines(report.details))


@bri.command(epilog=example("bri memcheck --m 20000 --k 16"))
@flags(offers.MEMCHECK)
def memcheck(json: bool, **options: Any) -> None:
    """Invert a generated matrix and hold its peak memory to the bound."""
    from bri_cli.commands.memcheck import memcheck

    report = memcheck(**prepared(options))
    printing.show(report, json, None, printing.memory_lines(report))
    if not report.details["within_bound"]:
        raise ResourceError("peak RSS was over the bound; try fewer --threads, and report this as a fault.")


@bri.command(epilog=example("bri verify in.h5 inverse.npy"))
@source_argument
@click.argument("inverse")
@flags(offers.VERIFY)
def verify(source: str, inverse: str, json: bool, **options: Any) -> None:
    """Check that INVERSE, from any tool, is the inverse of IN."""
    printing.show(bri_cli.verify(source, inverse, **prepared(options)), json, f"verified {inverse}")


@bri.command(epilog=example("bri info skims.omx", "bri info grm.grm.bin --inspect --plot grm.png"))
@source_argument
@flags(offers.INFO)
def info(source: str, inspect: bool, plot: str | None, json: bool, **options: Any) -> None:
    """List the arrays in a file, and look at a matrix."""
    found = bri_cli.info(source, inspect=inspect, plot=plot, **prepared(options))
    lines = printing.listing_lines(found["matrices"]) + printing.inspection_lines(found.get("inspection"))
    click.echo(json_module.dumps(found) if json else "\n".join(lines))


@bri.command(epilog=example("bri generate in.h5 --m 8000 --matrix spd --seed 1"))
@click.argument("out")
@flags(offers.GENERATE)
def generate(out: str, json: bool, **options: Any) -> None:
    """Write a seeded test matrix."""
    from bri_cli.commands.generate import generate

    report = generate(out, **prepared(options))
    printing.show(report, json, None)
    logging.getLogger("bri").info("wrote %s: %s, m=%s, %s", out, report.matrix, f"{report.m:,}", report.dtype)
