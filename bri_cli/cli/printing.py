"""Reports, for people and for scripts."""

import json
import logging
import shlex
from typing import Any

import click

from bri_cli.job.report import Report
from bri_cli.units import duration, size

log = logging.getLogger("bri")
_COEFFICIENTS = 12  # in a summary


def _geometry(report: Report) -> str:
    method = f", {report.method}" if report.method else ""
    return f"m={report.m:,} k={report.k} b={report.b:,}{method}, {report.dtype}"


def _plan(report: Report) -> list[str]:
    plan = report.details
    time = f"about {duration(plan['estimated_seconds'])}"
    if "passes" in plan:
        time += f" if it takes {plan['passes']:,} passes"

    scratch = f"at most {size(plan['scratch_bytes'])}"
    if "scratch_bytes_with_lu" in plan:
        scratch += f", or {size(plan['scratch_bytes_with_lu'])} if the matrix turns out to need LU"
    pieces = f"tiles of order {plan['tile']:,}"
    if "fronts" in plan:
        pieces = f"{plan['fronts']:,} front(s) of order up to {plan['largest_front']:,}"

    lines = [
        f"method   {report.method}",
        f"matrix   m={report.m:,} k={report.k} b={report.b:,}, {report.dtype}, in {pieces}",
        f"memory   at most {size(plan['memory_bytes'])} (bound {size(report.memory_bound_bytes)})",
        f"scratch  {scratch}",
        f"traffic  about {size(report.traffic_bytes or 0)}",
        f"threads  {report.threads}",
        f"output   at most {size(plan['output_bytes'])}",
        f"time     {time}",
    ]
    if plan.get("schur_complements", 1e300) < 1e300:  # beyond which a float cannot hold it
        lines.append(f"work     {plan['schur_complements']:.3g} Schur complements")
    return lines


def summarize(report: Report, done: str) -> None:
    resumed = ", resumed" if report.resumed else ""
    log.info("%s: %s, in %s%s", done, _geometry(report), duration(report.seconds), resumed)

    figures = [
        f"peak RSS {size(report.peak_rss_bytes)} (bound {size(report.memory_bound_bytes)})",
        f"{report.threads} thread(s)",
    ]
    if report.traffic_bytes is not None:
        figures.append(f"{size(report.traffic_bytes)} moved")
    if report.residual is not None:
        figures.append(f"residual {report.residual:.1e}")
    if report.rcond is not None:
        figures.append(f"rcond {report.rcond:.1e}")
    for name in ("rank", "passes", "refinements"):
        if name in report.details:
            figures.append(f"{name} {report.details[name]:,}")
    if "preconditioner" in report.details:
        figures.append(f"preconditioner {report.details['preconditioner']}")
    log.info("%s", ", ".join(figures))


def _as_options(details: dict[str, Any]) -> str:
    """The parameters, as the options that would repeat the fit."""
    words = []
    for name in ("sigma", "scale", "shift", "noise"):
        value = details.get(name)
        if value is not None:
            words.append(f"--{name} {_numbers(value, '.6g')}")
    words += [
        f"--random {shlex.quote(f'{name}={x:.6g}')}" for name, x in details.get("random", {}).items() if x is not None
    ]
    return " ".join(words)


def _numbers(value: float | list[float | None] | None, form: str) -> str:
    return ",".join(
        "unknown" if x is None else format(x, form) for x in (value if isinstance(value, list) else [value])
    )


def summarize_model(details: dict[str, Any]) -> None:
    if "coefficients" not in details:
        return
    likelihood = "" if details["log_likelihood"] is None else f", log-likelihood {details['log_likelihood']:.3f}"
    log.info("%s%s", _as_options(details), likelihood)

    errors = {name: _numbers(error, ".3g") for name, error in details.get("parameter_errors", {}).items()}
    error = f", standard error {errors.pop('heritability')}" if "heritability" in errors else ""
    if errors:
        log.info("their standard errors: %s", ", ".join(f"{name} {text}" for name, text in errors.items()))
    if details.get("heritability") is not None:
        log.info("heritability, the matrix's share of the variance: %.3f%s", details["heritability"], error)

    for name, value in list(details["coefficients"].items())[:_COEFFICIENTS]:
        log.info("%s %.6g, standard error %.3g", name, value, details["standard_errors"][name])
    if len(details["coefficients"]) > _COEFFICIENTS:
        log.info("--json gives all %d coefficients", len(details["coefficients"]))

    if "held_out_rmse" in details:
        rmse, correlation = (_numbers(details[f"held_out_{name}"], ".4g") for name in ("rmse", "correlation"))
        log.info("held out: RMSE %s, correlation %s", rmse, correlation)
    if details.get("approximated"):
        error = (
            f"; the variances that were checked are within {details['variance_error']:.1%}"
            if "variance_error" in details
            else ""
        )
        log.info("approximated from near neighbours: the %s%s", " and the ".join(details["approximated"]), error)


def show(report: Report, as_json: bool, done: str | None, lines: list[str] | None = None) -> None:
    """Print the report or `lines` on stdout, and a summary on stderr."""
    if report.details.get("dry_run"):
        lines = _plan(report)
        done = None

    if as_json:
        click.echo(json.dumps(report.as_dict()))
    elif lines:
        click.echo("\n".join(lines))
    if done:
        summarize(report, done)


def memory_lines(report: Report) -> list[str]:
    details = report.details
    peak = report.peak_rss_bytes
    lines = [
        f"matrix             {size(details['matrix_bytes'])} ({_geometry(report)})",
        f"peak RSS           {size(peak)}, {'within' if details['within_bound'] else 'OVER'} the bound",
        f"bound              {size(report.memory_bound_bytes)}",
        f"in-memory inverse  about {size(details['in_memory_bytes'])}",
        f"checked            residual {report.residual:.1e}, rcond {report.rcond:.1e}, {duration(report.seconds)}",
    ]
    numpy = details.get("numpy_peak_rss_bytes")
    if numpy:
        lines.append(
            f"numpy.linalg.inv   {size(numpy)}, {duration(details['numpy_seconds'])}; "
            f"bri used {peak / numpy:.1%} of that memory"
        )
    return lines


def validation_lines(details: dict[str, Any]) -> list[str]:
    def line(row: dict[str, Any]) -> str:
        measure = f"accuracy {row['accuracy']:.6g}" if "accuracy" in row else f"RMSE {row['rmse']:.6g}"
        width = f"  sigma {row['sigma']:g}" if row["sigma"] else ""
        return f"gamma {row['gamma']:g}{width}  {measure}"

    grid = details.get("grid", [])
    return [*map(line, grid), *([f"best: {line(details)}"] if len(grid) > 1 else [])]


def listing_lines(arrays: list[dict[str, Any]]) -> list[str]:
    rows = [("name", "shape", "dtype", "layout")]
    rows += [(a["name"], "x".join(map(str, a["shape"])) or "scalar", a["dtype"], a["layout"]) for a in arrays]
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]


def _rows(found: dict[str, Any], kind: str) -> str:
    """The rows of one kind that an inspection has found. Duplicates come in groups."""
    count = found[f"{kind}_row_count"]
    if not count:
        return "none"
    names = []
    shown = 0
    for row in found[f"{kind}_rows"]:
        group = row if isinstance(row, list) else [row]
        names.append(" = ".join(map(str, group)))
        shown += max(1, len(group) - 1)
    if shown < count:
        names.append("...")
    return f"{count:,}: {', '.join(names)}"


def _symmetry(found: dict[str, Any]) -> str:
    if found["symmetric"]:
        return "yes"
    if found["triangle"]:
        return f"no: only the {found['triangle']} triangle is filled"
    return f"no: a row is off by {found['asymmetry']:.1e} of the largest entry"


def inspection_lines(found: dict[str, Any] | None) -> list[str]:
    if not found:
        return []
    lines = [""]
    if "symmetric" in found:
        diagonal = "missing"
        if found["diagonal_min"] is not None:
            diagonal = f"{found['diagonal_min']:.6g} to {found['diagonal_max']:.6g}"
        lines += [f"symmetric        {_symmetry(found)}", f"diagonal         {diagonal}"]

    missing = "none"
    if found["missing_entries"]:
        missing = f"{found['missing_entries']:,}; rows with them {_rows(found, 'missing')}"
    return [
        *lines,
        f"missing entries  {missing}",
        f"empty rows       {_rows(found, 'empty')}",
        f"duplicate rows   {_rows(found, 'duplicate')}",
    ]
