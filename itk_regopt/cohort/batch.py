"""A cohort's state: what is done, what is left, and the summary of both."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from itk_regopt.cohort.jobs import OUTPUTS, Job, failure, run_job
from itk_regopt.cohort.manifest import Case, read_manifest
from itk_regopt.cohort.pools import WorkerLost, on_cluster, on_processes
from itk_regopt.cohort.records import RECORD, Record, read_record
from itk_regopt.errors import InputError
from itk_regopt.inputs import FilePath
from itk_regopt.io.files import prepare_output_folder, protect_inputs
from itk_regopt.io.text import write_csv
from itk_regopt.kernels.threads import thread_count
from itk_regopt.run.names import REPORT
from itk_regopt.settings.presets import FOR_PAIRS, FOR_SERIES

_COLUMNS = ("case", "state", "seconds", "landmark_error_before_mm", "landmark_error_mm", "error")


def _current_record(job: Job) -> Record | None:
    """The job's record, if it is done, whole and up to date."""
    record = read_record(job.folder)
    if record and record.state == "done" and (REPORT in record.outputs or not job.reports):
        with contextlib.suppress(InputError, OSError):  # the job will say what is wrong
            whole = all((job.folder / name).is_file() for name in record.outputs)
            return record if whole and record.fingerprint == job.fingerprint() else None
    return None


class Batch:
    """The jobs of a manifest, each with its record in an output folder."""

    def __init__(
        self,
        manifest: FilePath,
        out: FilePath,
        presets: Sequence[str],
        overrides_of: Callable[[Case], Mapping[str, Any]],
        seed: int | None,
        report: bool,
    ) -> None:
        """`presets` serve the rows that name none."""
        cases, folder = read_manifest(manifest), prepare_output_folder(out).absolute()
        # A worker may run in another directory.
        shared = [str(Path(one).absolute()) if Path(one).is_file() else one for one in presets]
        self.summary, self.jobs = folder / "summary.csv", []
        for case in cases:
            chosen = (
                case.presets() or shared or [FOR_SERIES if case.kind == "series" else FOR_PAIRS]
            )
            home = folder / "cases" / case.folder_name
            self.jobs.append(Job(case, home, chosen, overrides_of(case), seed, report))
        outputs = [job.folder / name for job in self.jobs for name in (*OUTPUTS, RECORD)]
        inputs = [path for case in cases for path in case.existing_files()]
        protect_inputs([manifest, *inputs], [self.summary, *outputs])
        self.records = {
            job.case.name: _current_record(job) or Record(job.case.name, "waiting")
            for job in self.jobs
        }

    @property
    def waiting(self) -> list[Job]:
        return [job for job in self.jobs if self.records[job.case.name].state == "waiting"]

    def run(
        self, workers: int | None, threads: int | None, scheduler: str | None
    ) -> Iterator[Record]:
        """Run what is waiting, and yield each record when the summary holds it."""
        self._write_summary()
        if not self.waiting:
            return
        if scheduler:
            outcomes = on_cluster(run_job, self.waiting, scheduler, threads)
        else:
            threads = threads or thread_count()
            outcomes = on_processes(run_job, self.waiting, workers or max(threads // 2, 1), threads)
        with contextlib.closing(outcomes):
            for job, outcome in outcomes:
                if isinstance(outcome, WorkerLost):
                    advice = "If memory ran out, use fewer or larger workers, and run again."
                    outcome = failure(job, WorkerLost(f"{outcome} {advice}"))
                self.records[job.case.name] = outcome
                self._write_summary()
                yield outcome

    def _write_summary(self) -> None:
        rows = [
            [
                *(getattr(record, name) for name in _COLUMNS),
                " ".join(record.warnings),
                f"cases/{job.folder.name}",
                record.quality,
            ]
            for job, record in zip(self.jobs, self.records.values(), strict=True)
        ]
        write_csv(self.summary, [*_COLUMNS, "warnings", "folder", "quality"], rows)
