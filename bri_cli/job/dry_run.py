"""The report of a job that is only planned."""

from collections.abc import Sequence
from functools import partial

from bri_cli.errors import InputError, ResourceError
from bri_cli.formats.source import Source
from bri_cli.job.disk import Disks
from bri_cli.job.plan import note_idle_threads
from bri_cli.job.report import Report
from bri_cli.methods.common.plan import Needs, Plan, input_traffic
from bri_cli.notices import warn


def dry_run(report: Report, plan: Plan, needs: Needs, inputs: Sequence[Source], disks: Disks) -> Report:
    """With a warning for whatever would stop the real run."""
    for check in (plan.announce, partial(disks.require_for, plan), (output := disks.output).require_free):
        try:
            check()
        except (InputError, ResourceError) as error:
            warn(f"a real run would stop: {error}")
    note_idle_threads(needs, plan)
    seconds = plan.seconds() + sum(x.storage.seconds_per_entry * x.shape[0] * x.shape[1] for x in inputs)
    report.traffic_bytes = int(plan.traffic(seconds) + sum(map(input_traffic, inputs)) + output.traffic())
    sizes = {"memory_bytes": plan.tiling.peak, "scratch_bytes": plan.scratch_bytes + disks.beside}
    report.details = {"dry_run": True, "tile": plan.tiling.tile, **sizes, "output_bytes": output.disk}
    report.details |= {"estimated_seconds": seconds, **plan.details}
    if "scratch_bytes_with_lu" in plan.details:
        report.details["scratch_bytes_with_lu"] += disks.beside
    return report
