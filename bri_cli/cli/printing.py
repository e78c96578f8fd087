"""Reports, for people and for scripts."""

import json
import logging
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
    return [
        f"method   {report.method}",
        f"matrix   m={report.m:,} k={report.k} b={report.b:,}, {report.dtype}, in tiles of order {plan['tile']:,}",
        f"memory   at most {size(plan['memory_bytes'])} (bound {size(report.memory_bound_bytes)})",
        f"scratch  at most {size(plan['scratch_bytes'])}",
        f"traffic  about {size(report.traffic_bytes or 0)}",
        f"threads  {report.threads}",
        f"output   at most {size(plan['output_bytes'])}",
        f"time     about {duration(plan['estimated_seconds'])}"
        + (f" if it takes {plan['passes']:,} passes" if "passes" in plan else ""),
        *(
            [f"work     {plan['schur_complements']:.3g} Schur complements"]
            if plan.get("schur_complements", 1e300) < 1e300
            else []
        ),
    ]


def summarize(report: Report, done: str) -> None:
    log.info("%s: %s, in %s%s", done, _geometry(report), duration(report.seconds), ", resumed" * report.resumed)
    figures = [f"peak RSS {size(report.peak_rss_bytes)} (bound {size(report.memory_bound_bytes)})"]
    figures += [
        f"{report.threads} thread(s)",
        *([f"{size(moved)} moved"] if (moved := report.traffic_bytes) is not None else []),
    ]
    figures += [f"{name} {value:.1e}" for name in ("residual", "rcond") if (value := getattr(report, name)) is not None]
    figures += [
        f"{name} {report.details[name]:,}" for name in ("rank", "passes", "refinements") if name in report.details
    ]
    figures += [f"preconditioner {name}"] if (name := report.details.get("preconditioner")) else []
    log.info("%s", ", ".join(figures))


def summarize_model(details: dict[str, Any]) -> None:
    if "coefficients" not in details:
        return
    variances = " ".join(
        f"--{name} {details[name]:.6g}" for name in ("scale", "shift", "noise") if details.get(name) is not None
    )
    likelihood = "" if details["log_likelihood"] is None else f", log-likelihood {details['log_likelihood']:.3f}"
    log.info("%s%s", variances, likelihood)
    for name, value in list(details["coefficients"].items())[:_COEFFICIENTS]:
        log.info("%s %.6g, standard error %.3g", name, value, details["standard_errors"][name])
    if len(details["coefficients"]) > _COEFFICIENTS:
        log.info("--json gives all %d coefficients", len(details["coefficients"]))


def show(report: Report, as_json: bool, done: str | None, lines: list[str] | None = None) -> None:
    """The report or `lines` on stdout, and a summary on stderr."""
    dry = report.details.get("dry_run")
    if as_json:
        click.echo(json.dumps(report.as_dict()))
    elif lines := _plan(report) if dry else lines:
        click.echo("\n".join(lines))
    if done and not dry:
        summarize(report, done)


def memory_lines(report: Report) -> list[str]:
    details, peak = report.details, report.peak_rss_bytes
    lines = [
        f"matrix             {size(details['matrix_bytes'])} ({_geometry(report)})",
        f"peak RSS           {size(peak)}, {'within' if details['within_bound'] else 'OVER'} the bound",
        f"bound              {size(report.memory_bound_bytes)}",
        f"in-memory inverse  about {size(details['in_memory_bytes'])}",
        f"checked            residual {report.residual:.1e}, rcond {report.rcond:.1e}, {duration(report.seconds)}",
    ]
    if numpy := details.get("numpy_peak_rss_bytes"):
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


def inspection_lines(found: dict[str, Any] | None) -> list[str]:
    if not found:
        return []

    def rows(kind: str) -> str:
        count, listed = found[f"{kind}_row_count"], found[f"{kind}_rows"]
        names = [" = ".join(map(str, row)) if isinstance(row, list) else str(row) for row in listed]
        shown = sum(len(row) - 1 if isinstance(row, list) else 1 for row in listed)
        return f"{count:,}: {', '.join(names)}{', ...' * (shown < count)}" if count else "none"

    lines = [""]
    if "symmetric" in found:
        why = f"only the {found['triangle']} triangle is filled" if found["triangle"] else None
        why = why or f"a row is off by {found['asymmetry']:.1e} of the largest entry"
        ends = [found["diagonal_min"], found["diagonal_max"]]
        lines += [f"symmetric        {'yes' if found['symmetric'] else f'no: {why}'}"]
        lines += [f"diagonal         {'missing' if None in ends else '{:.6g} to {:.6g}'.format(*ends)}"]
    missing = f"{found['missing_entries']:,}; rows with them {rows('missing')}" if found["missing_entries"] else "none"
    return [
        *lines,
        f"missing entries  {missing}",
        f"empty rows       {rows('empty')}",
        f"duplicate rows   {rows('duplicate')}",
    ]
