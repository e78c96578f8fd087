"""bri generate"""

from typing import Any

import numpy as np

from bri_cli import offers
from bri_cli.errors import InputError
from bri_cli.formats.limits import check_order
from bri_cli.formats.writers.result import Result
from bri_cli.job import call
from bri_cli.job.disk import require_disk
from bri_cli.job.input.problem import working_dtype
from bri_cli.job.output.file import File
from bri_cli.job.plan import base_memory
from bri_cli.job.report import Report
from bri_cli.matrices.generated import SIDE, generated_matrix
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.progress import Progress
from bri_cli.slabs import spans
from bri_cli.system import blas_threads
from bri_cli.units import MIB

_WIDTH = 16 * SIDE


def _write(parts: list[Matrix], output: File, progress: Progress) -> None:
    """`parts` are the real part, and perhaps the imaginary one."""
    m = parts[0].shape[0]
    buffer = np.zeros(min(m, SIDE) * min(m, _WIDTH), output.result.dtype)
    for rows in spans(0, m, SIDE):
        for columns in spans(0, m, _WIDTH):
            height = rows.stop - rows.start
            slab = buffer[: height * (columns.stop - columns.start)].reshape(height, -1)
            parts[0].read(rows.start, columns.start, slab.real)
            if len(parts) > 1:
                parts[1].read(rows.start, columns.start, slab.imag)
            output.values.write(rows.start, columns.start, slab)
            progress.advance(slab.size)


@call.command
def generate(out: str, **given: Any) -> Report:
    """Write a seeded test matrix. A complex Gaussian one takes its imaginary part from another stream."""
    meter = call.meter()
    parsed = offers.GENERATE.parse(given)
    m, kind, seed = (parsed.own[name] for name in ("m", "matrix", "seed"))
    check_order(m, "the matrix")
    if kind == "lssvm" and m < 2:
        raise InputError("--matrix lssvm needs a border and a point; give --m 2 or more.")

    dtype = working_dtype(parsed.options, np.dtype(float))
    bound = base_memory() + 40 * MIB + 64 * m
    parts = [generated_matrix(kind, m, seed)]
    if dtype.kind == "c" and kind == "gaussian":
        parts.append(generated_matrix(kind, m, seed + 2**64))
    output = File(Result("matrix", (m, m), dtype), out, (), parsed.options.get("force", False))
    output.require_free()
    require_disk([(output.parent, "the output", output.disk, 0)])

    def report() -> Report:
        details = {"matrix": kind, "seed": seed}
        return Report(m, 1, m, None, dtype.name, meter.seconds(), meter.peak_rss(), bound, details=details)

    progress = Progress(visible=not parsed.options.get("quiet", True))
    progress.label = "generate"
    progress.begin(m * m)
    output.claim()
    try:
        output.stage(output.parent, resume=False)
        with blas_threads.limited(1):
            _write(parts, output, progress)
        final = output.seal(report)
        output.publish(final)
        return final
    finally:
        progress.close()
        output.close(keep=False)
