"""bri info"""

from typing import Any

from bri_cli.formats.detect import list_entries
from bri_cli.job import factor_folder
from bri_cli.job.life import plain_errors
from bri_cli.job.options import Options, validated
from bri_cli.job.problem import hints_for


@plain_errors()
def info(path: str, options: Options) -> list[dict[str, Any]]:
    """Name, shape, dtype and layout of each array in a file."""
    if factor_folder.is_factor_folder(path):
        factors = factor_folder.load(path).factors
        layout = f"{factors.method} factors, tiles of order {factors.grid.tile}, rcond {factors.rcond:.1e}"
        return [{"name": "factors", "shape": [factors.grid.m] * 2, "dtype": factors.dtype.name, "layout": layout}]
    entries = list_entries(path, hints_for(validated(options), square=None))
    return [{"name": e.name, "shape": list(e.shape), "dtype": e.dtype, "layout": e.layout} for e in entries]
