"""What the report of a prediction says of its model."""

import math
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.job.input.records import Records
from bri_cli.models.estimation import Estimates, Stated
from bri_cli.models.fitting import Fitted
from bri_cli.notices import warn
from bri_cli.options import Options


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _variances(fitted: Fitted, stated: Stated, options: Options) -> list[float | None]:
    """The scale, the noise and each further one, as the options that would repeat the fit."""
    scale = fitted.scale
    if scale is None:
        warn("the estimated variances are beyond the range of a double, so they are left out; use other units.")
        return [None] * len(stated.variances)

    found: list[float | None] = [scale * options.get("scale", 1.0)]
    for given, ratio in zip(stated.variances[1:], [fitted.ratio, *fitted.random]):
        found.append(given.value if given.is_held else scale * ratio)
    return found


def _errors(estimates: Estimates, values: list[float | None]) -> dict[str, Any]:
    """The standard error of each estimate, by its name. That of a value is the value times that of its logarithm."""
    errors: dict[str, list[float | None]] = {}
    for i in estimates.covariance.free.tolist():
        error = abs(values[i] or math.nan) * math.sqrt(estimates.spread[i, i])
        errors.setdefault(estimates.names[i], []).append(_finite(error))

    found: dict[str, Any] = {name: each if len(each) > 1 else each[0] for name, each in errors.items()}
    if found.keys() - {"sigma"}:
        found["heritability"] = _finite(estimates.heritability_error)
    return found


def of_model(estimates: Estimates, stated: Stated, records: Records, options: Options) -> dict[str, Any]:
    fitted = estimates.fitted
    variances = _variances(fitted, stated, options)
    widths = estimates.covariance.widths(estimates.theta)
    sigma = widths or options.get("sigma")

    figures: dict[str, Any] = {
        "records": len(records.observations.y),
        "unmatched_records": records.unmatched,
        "incomplete_records": records.incomplete,
        "scale": variances[0],
    }
    if "shift" in options:
        figures["shift"] = fitted.scale and fitted.scale * options["shift"]
    return figures | {
        "noise": variances[1],
        "sigma": list(sigma) if isinstance(sigma, tuple) else sigma,
        "random": dict(zip(stated.random, variances[2:])),
        "heritability": _finite(estimates.shares[0]),
        "parameter_errors": _errors(estimates, [*variances, *np.atleast_1d(widths or []).tolist()]),
        "log_likelihood": fitted.log_likelihood,
        "factorizations": 0 if fitted.logdet is None else fitted.factorizations,
        "coefficients": dict(zip(records.names, fitted.fit.coefficients[:, 0].tolist())),
        "standard_errors": dict(zip(records.names, fitted.standard_errors.tolist())),
    }


def of_folds(observed: Array, errors: Array) -> dict[str, float | None]:
    """Over the records that have a held-out prediction."""
    is_known = np.isfinite(errors)
    if not is_known.all():
        warn(
            f"{np.count_nonzero(~is_known):,} of the {len(errors):,} records have no held-out prediction, since the "
            "other folds lack a level of their covariates; choose other --folds, or merge rare levels."
        )
    if not is_known.any():
        return {"held_out_rmse": None, "held_out_correlation": None}

    unit = np.abs(observed).max() or 1.0  # in which squares do not overflow
    observed = observed[is_known] / unit
    errors = errors[is_known] / unit
    correlation = np.corrcoef(observed, observed - errors)[0, 1] if len(errors) > 1 else math.nan
    return {"held_out_rmse": float(unit * np.sqrt(np.mean(errors**2))), "held_out_correlation": _finite(correlation)}
