"""bri memcheck: a real file-to-file inversion in a child process, held to the memory bound."""

import json
import logging
import os
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli import offers
from bri_cli.commands.generate import generate
from bri_cli.errors import BriError, CheckError, InputError, ResourceError
from bri_cli.formats.limits import check_order
from bri_cli.job.call import command
from bri_cli.job.disk import require_disk, scratch_parent
from bri_cli.job.input.problem import Problem, require_k, working_dtype
from bri_cli.job.output.plot import draw_memory, require_plottable
from bri_cli.job.plan import method_for, needs_of, within_bounds
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.matrices.generated import generated_matrix
from bri_cli.methods.common.questions import Whole
from bri_cli.notices import warn
from bri_cli.options import Options, flag
from bri_cli.system import machine, process
from bri_cli.units import size

log = logging.getLogger("bri")
Samples = list[tuple[float, float]]  # RSS in MiB, and when it was seen
_INTERVAL = 0.05  # seconds between samples
_NUMPY_COPIES = 4  # numpy.linalg.inv holds the input, its factors, the identity and the result
_IN_MEMORY = """
import sys, time, h5py, numpy
began = time.monotonic()
with h5py.File(sys.argv[1], "r") as file:
    numpy.linalg.inv(file["matrix"][...])
seconds = time.monotonic() - began
from bri_cli.system.machine import peak_rss
print(seconds, peak_rss())
"""


def _child(arguments: list[str], variables: dict[str, str], *, sampled: bool) -> tuple[int, str, Samples]:
    """Run Python with these arguments. Returns its status, its standard output, and if `sampled`, its RSS."""
    python, launching = process.own_python()
    environment = os.environ | launching | variables
    samples: Samples = []
    with subprocess.Popen([python, *arguments], stdout=subprocess.PIPE, text=True, env=environment) as child:
        try:
            if sampled:
                from memory_profiler import memory_usage

                usage = memory_usage(child, interval=_INTERVAL, timestamps=True)
                samples = [sample for sample in usage if sample and sample[0] > 0]
            printed = child.communicate()[0]
        except BaseException:
            child.kill()
            raise
    return child.returncode, printed, samples


def _scratch_needed(problem: Problem, options: Options) -> int:
    """Also refuses, before anything is generated, whatever the child would refuse."""
    request = Request("invert", [Whole()])
    plan = within_bounds(replace(needs_of(problem, request, options), disk=0), method_for(request, options).plan)
    plan.announce()
    return plan.least_scratch


@command
def memcheck(**given: Any) -> Report:
    parsed = offers.MEMCHECK.parse(given)
    options = parsed.options
    m, kind, seed = (parsed.own[name] for name in ("m", "matrix", "seed"))
    plot = parsed.own.get("plot")
    check_order(m, "the matrix")
    require_k(options, m)
    if plot:
        require_plottable(plot, [], force=options.get("force", False))
    dtype = working_dtype(options, np.dtype(float))
    parent = scratch_parent(options, "")
    matrix_bytes = m * m * dtype.itemsize
    scratch = _scratch_needed(Problem(m, dtype, matrix=generated_matrix(kind, m, seed)), options)
    require_disk([(parent, "the matrix and its inverse", 2 * matrix_bytes, 0), (parent, "scratch", scratch, 0)])
    os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="bri-memcheck-", dir=parent) as folder:
        source = os.path.join(folder, "matrix.h5")
        inverse = os.path.join(folder, "inverse.h5")
        generate(source, m=m, matrix=kind, seed=seed, dtype=dtype, quiet=options.get("quiet", True))
        passed = {name: value for name, value in options.items() if name in ("k", "memory", "method", "threads")}
        flags = [f"{flag(name)}={value}" for name, value in (passed | {"dtype": dtype.name}).items()]
        line = ["-m", "bri_cli", "invert", source, inverse, "--json", *flags]
        log.info("inverting it in a temporary folder, which is removed afterwards")
        status, printed, samples = _child([*line, "--quiet"], {}, sampled=bool(plot))
        if status:
            failure = {2: InputError, 3: CheckError, 4: ResourceError}.get(status, BriError)
            raise failure(f"the inversion ended with status {status}, so nothing was measured.")
        figures = json.loads(printed)
        report = Report.from_dict(figures)
        report.details = {
            "matrix_bytes": matrix_bytes,
            "in_memory_bytes": _NUMPY_COPIES * matrix_bytes,
            "within_bound": report.peak_rss_bytes <= report.memory_bound_bytes,
        }
        os.unlink(inverse)
        if parsed.own.get("compare"):
            report.details |= _compare(source, _NUMPY_COPIES * m * m * np.result_type(dtype, float).itemsize)
    if plot:
        draw_memory(plot, samples, report)
    return report


def _compare(source: str, needed: int) -> dict[str, float | None]:
    if needed < 0.85 * machine.available_memory():
        all_cores = dict.fromkeys(process.BLAS_VARIABLES, str(machine.cores()))
        status, printed, _ = _child(["-c", _IN_MEMORY, source], all_cores, sampled=False)
        with suppress(ValueError):
            seconds, peak = printed.split()
            return {"numpy_seconds": float(seconds), "numpy_peak_rss_bytes": int(peak)}
        warn("numpy.linalg.inv ended with status %d, so it was not measured.", status)
    else:
        warn("numpy.linalg.inv needs about %s, which does not fit, so it was not measured.", size(needed))
    return {"numpy_seconds": None, "numpy_peak_rss_bytes": None}
