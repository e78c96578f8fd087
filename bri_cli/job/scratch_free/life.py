"""The life of a job without a scratch folder. It keeps its journal behind the numbers in its partial output."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack

from bri_cli.formats.binary.raw import write_at
from bri_cli.formats.matrix import Matrix
from bri_cli.job.engine import Engine
from bri_cli.job.input.spool import spool_bytes, with_random_access
from bri_cli.job.life import Job, Outcome
from bri_cli.job.output.file import File
from bri_cli.job.output.staging import Named
from bri_cli.job.plan import HELD
from bri_cli.job.report import Report
from bri_cli.job.resumable import how_to_continue
from bri_cli.job.stage import Stage, keeps_work
from bri_cli.runtime.store.journal import Journal
from bri_cli.units import size

log = logging.getLogger("bri")


class ScratchFree(Job):
    journal = Journal(None)
    journaled = True  # where the output is a file

    @property
    def repeatable(self) -> bool:
        return self.journaled and isinstance(self.output, File) and super().repeatable

    def run_here(self, compute: Callable[[Engine], Outcome], announce: Callable[[], None]) -> Report:
        output = self.output
        if isinstance(output, Named):
            output.require_free()
        self.require_disk()
        announce()
        with ExitStack() as stack:
            output.claim()
            stack.push(lambda _, error, __: output.close(keep=keeps_work(self.stage, error)))
            try:
                engine = self.start_engine(stack)
                self.stage_output(resume=True)
                report = self.seal(engine, compute(engine))
            except BaseException as error:
                if isinstance(output, File) and keeps_work(self.stage, error):
                    error.add_note(how_to_continue(output.partial))
                raise
            output.publish(report)
            self.stage = Stage.PUBLISHED
        return report

    def stage_output(self, *, resume: bool) -> None:
        output, tag = self.output, self.identity.encode()
        if not (self.journaled and isinstance(output, File) and output.lock):
            return output.stage(self.scratch, resume=False)
        descriptor = output.lock.descriptor
        self.resumed = resume and os.pread(descriptor, len(tag), output.end) == tag
        output.stage(self.scratch, resume=self.resumed)
        write_at(descriptor, tag, output.end)
        self.journal = Journal(descriptor, output.end + len(tag))
        if self.resumed:
            self.begin_work()

    def readable(self, matrix: Matrix, engine: Engine) -> Matrix:
        """Fit to be read many times."""
        needed, seekable = spool_bytes(matrix), matrix.storage.base.seekable
        if needed > HELD and not seekable:
            log.warning(
                "%s can only be read in order, so it is copied to a nameless temporary file of %s in %s; "
                "HDF5 or .npy input needs none.", matrix.name, size(needed), self.scratch,
            )  # fmt: skip
        return matrix if needed > HELD and seekable else with_random_access(matrix, self.scratch, HELD, engine.progress)
