"""One case with its settings: what a worker runs."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from itk_regopt.api.pair import load_pair, register
from itk_regopt.api.running import threads_of
from itk_regopt.api.sequence import frame_points, register_sequence
from itk_regopt.cohort.manifest import Case
from itk_regopt.cohort.records import RECORD, Record, write_record
from itk_regopt.elastix import presets
from itk_regopt.errors import InputError, RegistrationError, RegistrationWarning
from itk_regopt.io.files import prepare_output_folder
from itk_regopt.io.images import as_image, write_image
from itk_regopt.io.series import as_series
from itk_regopt.report import write_motion_report, write_pair_report

_DATA_SUFFIXES = (".raw", ".zraw", ".raw.gz", ".img", ".img.gz")  # beside a header file


def _stamps(path: Path) -> list[tuple[str, int, int]]:
    """The name, size and time of every file that an input stands for."""
    if path.is_dir():
        files = sorted(path.rglob("*"))
    else:
        files = [path, *(path.with_suffix(suffix) for suffix in _DATA_SUFFIXES)]
    return [
        (one.name, one.stat().st_size, one.stat().st_mtime_ns) for one in files if one.is_file()
    ]


@dataclass(frozen=True)
class Job:
    case: Case
    folder: Path
    presets: Sequence[str]
    overrides: Mapping[str, Any]
    seed: int | None
    report: bool

    @property
    def outputs(self) -> list[str]:
        results = ["motion.npz"] if self.case.is_series else ["transform.tfm", "result.nii.gz"]
        return results + ["report.html"] * self.report

    def fingerprint(self) -> str:
        """A digest that changes with the row, its files and its settings."""
        maps = [presets.with_initial_stages(presets.load(one)) for one in self.presets]
        stamps = [_stamps(path) for path in self.case.existing_files()]
        facts = self.case.cells, stamps, maps, self.overrides, self.seed
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


_Found = tuple[list[float], list[str]]
"""The mean landmark error before and after, if there are landmarks, and the report's warnings."""


def _errors(start: np.ndarray, carried: Any, goal: np.ndarray) -> list[float]:
    return [float(np.linalg.norm(points - goal, axis=-1).mean()) for points in (start, carried)]


def _require_finished(result: Any) -> None:
    if not result.finished:
        raise RegistrationError("The run was interrupted. Run the batch again.")


def _run_pair(job: Job, options: dict[str, Any]) -> _Found:
    file = job.case.file
    images, masks = (file("fixed"), file("moving")), (file("fixed_mask"), file("moving_mask"))
    pair = load_pair(*images, masks, (file("fixed_landmarks"), file("moving_landmarks")))
    start, goal = pair.points or (None, None)
    result = register(
        pair.fixed,
        pair.moving,
        job.presets,
        fixed_mask=pair.fixed_mask,
        moving_mask=pair.moving_mask,
        **options,
    )
    _require_finished(result)
    transform, image, *report = (job.folder / name for name in job.outputs)
    result.save(transform)
    write_image(as_image(result.resample(pair.moving)), image, compress=True)
    judged = {"fixed_points": start, "moving_points": goal, "fixed_mask": masks[0]}
    doubts = write_pair_report(report[0], result, *images, **judged) if report else []
    if start is None or goal is None:
        return [], doubts
    return _errors(start, result.map_points(start), goal), doubts


def _run_series(job: Job, options: dict[str, Any]) -> _Found:
    case = job.case
    frames, mask, files = case.files("frames"), case.file("mask"), case.files("landmarks")
    series = as_series(frames)
    points = frame_points(files, series) if files else None
    preset, *others = job.presets
    if others:
        raise InputError("A series takes one preset, and this has several. Keep one.")
    model = register_sequence(series, preset, cyclic=case.cyclic, mask=mask, **options)
    _require_finished(model)
    motion, *report = (job.folder / name for name in job.outputs)
    model.save(motion)
    doubts = (
        write_motion_report(report[0], model, frames, points=points, mask=mask) if report else []
    )
    if points is None:
        return [], doubts
    carried = [model.map_points(points[0], 0, frame) for frame in range(1, len(series))]
    return _errors(points[0], np.array(carried), points[1:]), doubts


def failure(job: Job, error: Exception, seconds: float | None = None) -> Record:
    """The record of a failed case, which is also written if it can be."""
    foreseen = isinstance(error, InputError | RuntimeError)
    message = str(error) if foreseen else f"{type(error).__name__}: {error}"
    record = Record(job.case.name, "failed", " ".join(message.split()), seconds)
    with contextlib.suppress(InputError):
        write_record(job.folder, record)
    return record


def run_job(job: Job, threads: int) -> Record:
    """Run a case and write its outputs, the record last. No error gets out."""
    began = perf_counter()
    try:
        job.case.check()
        fingerprint = job.fingerprint()
        (prepare_output_folder(job.folder) / RECORD).unlink(missing_ok=True)
        options = {
            "overrides": job.overrides,
            "seed": job.seed,
            "threads": threads,
            "progress": False,
        }
        with warnings.catch_warnings(record=True) as caught, threads_of(threads):
            warnings.simplefilter("always", RegistrationWarning)
            errors, doubts = (_run_series if job.case.is_series else _run_pair)(job, options)
        said = [str(w.message) for w in caught if issubclass(w.category, RegistrationWarning)]
        before, after = errors or (None, None)
        record = Record(
            job.case.name,
            "done",
            seconds=round(perf_counter() - began, 2),
            landmark_error_before_mm=before,
            landmark_error_mm=after,
            warnings=list(dict.fromkeys(said + doubts)),
            outputs=job.outputs,
            fingerprint=fingerprint,
        )
        write_record(job.folder, record)
    except Exception as error:
        return failure(job, error, round(perf_counter() - began, 2))
    return record
