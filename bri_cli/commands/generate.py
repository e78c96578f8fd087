"""bri generate"""

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.computed.generated import SIDE, generated_matrix
from bri_cli.formats.limits import check_order
from bri_cli.formats.matrix import spans
from bri_cli.formats.writers.result import Result
from bri_cli.job import call
from bri_cli.job.disk import require_disk
from bri_cli.job.input.problem import working_dtype
from bri_cli.job.output.file import File
from bri_cli.job.plan import base_memory
from bri_cli.job.report import Report
from bri_cli.options import Options, validated
from bri_cli.runtime.progress import Progress
from bri_cli.system import blas_threads
from bri_cli.units import MIB

_WIDTH = 16 * SIDE


@call.command
def generate(out: str, m: int, kind: str, seed: int, options: Options) -> Report:
    """Write a seeded test matrix. A complex Gaussian one takes its imaginary part from another stream."""
    began, options = call.meter(), validated(options)
    check_order(m, "the matrix")
    if kind == "lssvm" and m < 2:
        raise InputError("--matrix lssvm needs a border and a point; give --m 2 or more.")
    dtype, bound = working_dtype(options, np.dtype(float)), base_memory() + 40 * MIB + 64 * m
    parts = [generated_matrix(kind, m, seed)]
    if dtype.kind == "c" and kind == "gaussian":
        parts.append(generated_matrix(kind, m, seed + 2**64))
    output = File(Result("matrix", (m, m), dtype), out, (), options.get("force", False))
    output.require_free()
    require_disk([(output.parent, "the output", output.disk, 0)])
    progress = Progress(visible=not options.get("quiet", True))
    progress.label = "generate"
    progress.begin(m * m)
    output.claim()
    try:
        output.stage(output.parent, resume=False)
        with blas_threads.limited(1):
            buffer = np.zeros(min(m, SIDE) * min(m, _WIDTH), dtype)
            for rows in spans(0, m, SIDE):
                for columns in spans(0, m, _WIDTH):
                    shape = rows.stop - rows.start, columns.stop - columns.start
                    slab = buffer[: shape[0] * shape[1]].reshape(shape)
                    for matrix, component in zip(parts, (slab.real, slab.imag) if len(parts) > 1 else (slab,)):
                        matrix.read(rows.start, columns.start, component)
                    output.values.write(rows.start, columns.start, slab)
                    progress.advance(slab.size)

        def report() -> Report:
            seconds, details = began.seconds(), {"matrix": kind, "seed": seed}
            return Report(m, 1, m, None, dtype.name, seconds, began.peak_rss(), bound, details=details)

        output.publish(final := output.seal(report))
        return final
    finally:
        progress.close()
        output.close(keep=False)
