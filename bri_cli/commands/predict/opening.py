"""The options of a prediction, and the opening of its files."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TextIO

from bri_cli import offers
from bri_cli.commands.predict.prediction import Prediction
from bri_cli.errors import InputError, NoSuchColumnError
from bri_cli.formats.detect import rereadable
from bri_cli.formats.entry import Hints
from bri_cli.formats.source import Source
from bri_cli.formats.tables.opening import open_table
from bri_cli.job.call import command
from bri_cli.job.input.covariance import open_with_records
from bri_cli.job.input.new_points import open_new_points
from bri_cli.job.input.problem import hints_for, require_k
from bri_cli.job.input.roles.coordinates import names_of
from bri_cli.job.input.roles.covariates import Factor
from bri_cli.job.input.roles.stated import Roles, random_effects
from bri_cli.job.input.second import is_same, second_hints
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.output.plot import Map, draw_held_out, require_plottable
from bri_cli.job.output.side import SideTable
from bri_cli.job.report import Report
from bri_cli.models.estimation import Parameter, Stated
from bri_cli.models.predictions import COLUMNS, FURTHER
from bri_cli.options import INNER_PRODUCTS, Path
from bri_cli.runtime.store.state import digest

_FITTED = "sigma", "scale", "noise"


def _words(text: str | None) -> list[str]:
    return [word.strip() for word in (text or "").split(",") if word.strip()]


def _require_usable(parsed: offers.Given) -> None:
    options = parsed.options
    for name in ("gamma", "pseudo"):
        if name in options:
            raise InputError(f"predict fits its own mean, and takes a singular matrix as it is; leave out --{name}.")
    if options.get("match") == "zero":
        raise InputError("--match zero would make up records; leave it out, since rows may have none.")
    if "at" in parsed.own and "kernel" not in options:
        raise InputError("--at gives new points, so IN must be points too; add --kernel.")
    _require_companions(parsed.own, options.get("kernel"))


def _require_companions(own: Mapping[str, Any], kernel: str | None) -> None:
    """Raise if one of the command's own options lacks another that it needs, or meets one that it excludes."""
    is_radial = kernel is not None and kernel not in INNER_PRODUCTS
    for name in _words(own.get("fit")):
        if name not in _FITTED:
            raise InputError(f"--fit takes sigma, scale and noise, not {name!r}.")
        if name == "sigma" and not is_radial:
            raise InputError(
                "--fit sigma estimates a kernel's width; add a --kernel that has one, such as exponential."
            )
    if "held_out" in own and "folds" not in own:
        raise InputError("--held-out writes the predictions of a cross-validation; add --folds, such as --folds loo.")
    if "effects" in own and kernel not in INNER_PRODUCTS:
        raise InputError("--effects needs the markers themselves; give them as IN, with --kernel genomic or linear.")
    if own.get("approximate") and not is_radial:
        raise InputError("--approximate works from near neighbours; add a --kernel that has a width, or leave it out.")
    for name in ("random", "folds"):
        if own.get("approximate") and name in own:
            raise InputError(f"--{name} needs the exact covariance; leave out it or --approximate.")


def _stated(parsed: offers.Given, *, has_scale: bool) -> Stated:
    """With --fit, what is given and not listed is held. Without it, --noise holds the scale too."""
    own = parsed.own
    listed = _words(own.get("fit"))
    noise = own.get("noise")
    if listed:
        scale = Parameter(1.0 if has_scale else None, is_held=has_scale and "scale" not in listed)
    else:
        scale = Parameter() if noise is None else Parameter(1.0, is_held=True)
    return Stated(
        scale=scale,
        noise=Parameter(noise, is_held=noise is not None and "noise" not in listed),
        random={name: Parameter(x, is_held=x is not None) for name, x in random_effects(own.get("random")).items()},
        fits_widths="sigma" in listed,
        has_widths="sigma" in parsed.options,
        approximate=bool(own.get("approximate")),
    )


def _columns_of_points(names: list[str], source: object, points: Source, hints: Hints) -> dict[str, tuple[Source, int]]:
    """For --also: the table that has each, and its place there."""
    coordinates = names_of(points) or []
    found = {name: (points, coordinates.index(name)) for name in names if name in coordinates}
    for name in (name for name in names if name not in found):
        try:
            table = open_table(source, replace(hints, columns=name, lenient=True, tall=True))
        except NoSuchColumnError as error:
            raise InputError(f"--also takes pev, total_variance and columns of the points, but {error}") from None
        if table.shape != (points.shape[0], 1):
            raise InputError(f"--also {name} is not one column of numbers of {points.name}; name each by itself.")
        found[name] = table, 0
    return found


def _opened(matrix: object, data: object, parsed: offers.Given, stated: Stated) -> Prediction:
    own = parsed.own
    options = parsed.options
    roles = Roles.of(own)
    problem, records = open_with_records(matrix, data, roles, parsed.second["data"], options)
    assert problem.source
    require_k(options, len(records.observations.y))

    is_plane = options.get("kernel") not in (None, "genomic") and problem.source.shape[1] == 2
    has_map = "plot" in own and is_plane
    if "plot" in own and not (has_map or records.folds):
        raise InputError(
            "--plot draws points in a plane, or held-out predictions; give --kernel and two coordinates with "
            "--columns, or --folds."
        )

    usual = COLUMNS if own.get("variance") or has_map else COLUMNS[:2]
    prediction = Prediction(problem, records, stated, options, tuple(dict.fromkeys([*usual, *_words(own.get("also"))])))
    if has_map:
        prediction.map = Map(names_of(problem.source) or ["x", "y"])

    source = matrix
    hints = hints_for(options, square=False)
    if "at" in own:
        hints = replace(second_hints("at", parsed.second["at"], None, problem, options), missing=roles.missing)
        source = rereadable(own["at"], hints) if isinstance(own["at"], str | os.PathLike) else own["at"]
        prediction.new, prediction.covariates = open_new_points(source, hints, problem.source, options, records.terms)

    names = [name for name in prediction.columns if name not in (*COLUMNS, *FURTHER)]
    if names and "kernel" not in options:
        raise InputError(
            f"--also takes pev and total_variance, and with --kernel columns of the points; not {names[0]!r}."
        )
    if names:
        prediction.copied = _columns_of_points(names, source, prediction.new or problem.source, hints)
    return prediction


def _parameters(prediction: Prediction, parsed: offers.Given, *, is_one_file: bool) -> tuple[object, ...]:
    """What tells this job from others. Their form and order are part of the stored format."""
    roles = Roles.of(parsed.own)
    records = prediction.records
    reading: dict[str, Any] = dict(parsed.second["data"])
    if is_one_file:
        shared = ("header_rows", "label_columns", "transposed")
        reading = {name: value for name, value in parsed.options.items() if name in shared} | reading
    parameters: list[object] = [
        [(apart.option, apart.columns) for apart in roles.apart],
        parsed.own.get("noise"),
        "variance" in prediction.columns,
        str(reading),
        str(parsed.second["at"]),
        bool(prediction.new),
        digest(records.observations.rows.tolist()),
    ]

    # Release 0.3.0 gave none of these roles, so none of its work is continued under them.
    parameters += roles.identity()
    source = prediction.problem.source
    if source and "kernel" in parsed.options and source.sheet.layout.apart and not is_one_file:
        parameters.append(source.sheet.layout.apart)
    if any(isinstance(term, Factor) and term.is_numeric for term in records.terms):
        parameters.append(records.names)
    parameters += [
        f"{name}={parsed.own[name]}" for name in ("fit", "random", "also", "approximate") if parsed.own.get(name)
    ]
    if prediction.stated.scale.is_held and parsed.own.get("fit"):
        parameters.append("scale is held")
    if prediction.held_out:
        parameters.append("held-out variances")
    return tuple(parameters)


def _draw(plot: Path, prediction: Prediction) -> None:
    y = prediction.records.observations.y
    if prediction.map:
        prediction.map.draw(plot)
    elif prediction.held_out_errors is not None:
        draw_held_out(plot, y, y - prediction.held_out_errors)
    else:
        raise InputError("the predictions were finished by an earlier run, without the plot; run again with --force.")


@command
def predict(matrix: object, data: object, out: Path | TextIO | None = None, **given: Any) -> Report:
    """Fit y = X·β + Z·u + e to the records in `data`, with cov(u) = `matrix`, and predict for each of its rows.

    `target`, `id`, `covariates`, `factors`, `weights` and `random` name columns of `data`, and `missing` lists its
    codes for a missing value. Without `noise`, it and a factor on the matrix are estimated by REML; `fit` says
    otherwise, and may add a kernel's `sigma`. With `at`, predict for those points instead. `variance` and `also` add
    columns to the result. `folds` cross-validates, and `approximate` is for very many points. `held_out`, `effects`
    and `plot` name further files to write. Options such as `data_dataset` and `at_columns` do for those files what
    their namesakes do for the matrix. Otherwise as `invert`.
    """
    parsed = offers.PREDICT.parse(given)
    _require_usable(parsed)
    own = parsed.own
    options = parsed.options
    stated = _stated(parsed, has_scale=given.get("scale") is not None)
    if stated.fits_widths:
        options.setdefault("sigma", 1.0)  # which the search replaces
    if stated.approximate:
        options.setdefault("method", "cg")
    prediction = _opened(matrix, data, parsed, stated)

    force = options.get("force", False)
    files = prediction.problem.files + tuple(file for other in prediction.others for file in other.origin.files)
    output = destination(out, prediction.result, files, options)
    if "plot" in own:
        require_plottable(own["plot"], files, force=force)
    if "held_out" in own:
        prediction.held_out = SideTable("--held-out", own["held_out"], [*files, output.path])
    if "effects" in own:
        prediction.effects = SideTable("--effects", own["effects"], [*files, output.path, own.get("held_out", "")])

    is_one_file = "kernel" in options and is_same(matrix, data)
    request = prediction.request(_parameters(prediction, parsed, is_one_file=is_one_file))
    job = Job(prediction.of_records, request, options, output)
    if not (force or job.keeper.exists()):  # an interrupted run may have written them
        for table in filter(None, (prediction.held_out, prediction.effects)):
            table.require_free()

    report = job.run()
    if "plot" in own and not options.get("dry_run"):
        _draw(own["plot"], prediction)
    return report
