"""One case with its settings: what a worker runs."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from itk_regopt.api.arguments import as_list, frame_points, load_channels
from itk_regopt.api.registration import register
from itk_regopt.api.sequence import register_sequence
from itk_regopt.api.template import build_template
from itk_regopt.cohort.manifest import Case
from itk_regopt.cohort.records import RECORD, Record, write_record
from itk_regopt.errors import InputError, RegistrationError, RegistrationWarning
from itk_regopt.io.files import files_of, prepare_output_folder
from itk_regopt.io.image_files import keeps_shear
from itk_regopt.io.images import load_voxels, with_channels, write_image
from itk_regopt.io.selection import selected
from itk_regopt.io.series import as_series, series_source
from itk_regopt.plan.quality import Quality, further, verdict
from itk_regopt.report import write_motion_report, write_pair_report
from itk_regopt.run.names import H5, MODEL, PARAMETERS, REPORT, TEMPLATE, TFM
from itk_regopt.run.result import save_in
from itk_regopt.run.running import threads_of
from itk_regopt.settings import presets

_IMAGE, _SHEARED = "result.nii.gz", "result.nrrd"
OUTPUTS = TFM, H5, _IMAGE, _SHEARED, MODEL, PARAMETERS, REPORT, TEMPLATE


def _stamps(path: Path) -> list[tuple[str, int, int]]:
    """The name, size and time of every file that an input stands for."""
    return [(one.name, one.stat().st_size, one.stat().st_mtime_ns) for one in files_of(path)]


@dataclass(frozen=True)
class Job:
    case: Case
    folder: Path
    presets: Sequence[str]
    overrides: Mapping[str, Any]
    seed: int | None
    report: bool

    @property
    def reports(self) -> bool:
        """Whether it writes a report. A template has none."""
        return self.report and self.case.kind != "template"

    def fingerprint(self) -> str:
        """A digest that changes with the row, its files and its settings."""
        maps = [presets.with_initial_stages(presets.load(one)) for one in self.presets]
        stamps = [_stamps(path) for path in self.case.existing_files()]
        facts = self.case.cells, stamps, maps, self.overrides, self.seed
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


class _Outcome(NamedTuple):
    outputs: list[str]
    doubts: list[str]
    errors: list[float]
    """The mean landmark error before and after, if there are landmarks."""
    quality: Quality | None


def _errors(start: np.ndarray, carried: Any, goal: np.ndarray) -> list[float]:
    means = (np.linalg.norm(points - goal, axis=-1).mean() for points in (start, carried))
    return [float(f"{mean:.5g}") for mean in means]


def _require_finished(result: Any) -> None:
    if not result.finished:
        raise RegistrationError("The run was interrupted. Run the batch again.")


def _run_pair(job: Job, options: dict[str, Any]) -> _Outcome:
    case, sides = job.case, ("fixed", "moving")

    def both(what: str, choice: str) -> dict[str, Any]:
        return {f"{side}_{what}": case.sources(f"{side}_{what}", choice) for side in sides}

    images = [as_list(case.sources(side, f"{side}_series")) for side in sides]
    masks = both("mask", "mask_structure")
    landmarks = case.file("fixed_landmarks"), case.file("moving_landmarks")
    fixed, moving = (
        [load_voxels(one, f"{side} image") for one in own]
        for own, side in zip(images, sides, strict=True)
    )
    pair = load_channels((fixed, moving), [*masks.values()], landmarks)
    if not any(isinstance(one, list) for one in masks.values()):  # they are not read again
        masks = {"fixed_mask": pair.fixed_mask, "moving_mask": pair.moving_mask}
    options |= masks | both("labels", "label_structure") | both("rigid_mask", "rigid_structure")
    options |= {f"{side}_points": case.file(f"{side}_points") for side in sides}
    result = register(fixed, moving, job.presets, axes=case.cells.get("axes"), **options)
    _require_finished(result)
    name = _IMAGE if keeps_shear(_IMAGE, pair.fixed.grid) else _SHEARED
    outputs, doubts, errors = [save_in(job.folder, result), name], [], []
    source = moving[0] if pair.channels else pair.moving
    write_image(with_channels(result.resample(source), "result"), job.folder / name, compress=True)
    if job.report:
        judged: dict[str, Any] = {"fixed_points": landmarks[0], "moving_points": landmarks[1]}
        mask = next(iter(as_list(case.sources("fixed_mask", "mask_structure"))), None)
        doubts = write_pair_report(
            job.folder / REPORT, result, images[0][0], images[1][0], fixed_mask=mask, **judged
        )
    if pair.points:
        errors = _errors(pair.points[0], result.map_points(pair.points[0]), pair.points[1])
    return _Outcome(outputs, doubts, errors, result.quality)


def _run_series(job: Job, options: dict[str, Any]) -> _Outcome:
    case, outputs = job.case, [MODEL]
    frames = selected(series_source(case.files("frames")), series=case.items("dicom_series"))
    mask = case.sources("mask", "mask_structure")
    options |= {"leave_out": case.frame_numbers("leave_out"), "axes": case.cells.get("axes")}
    files = case.files("landmarks")
    series, doubts, errors = as_series(frames, " ".join(case.items("frame_order")).split()), [], []
    points = frame_points(files, series) if files else None
    model = register_sequence(series, job.presets, cyclic=case.cyclic, mask=mask, **options)
    _require_finished(model)
    model.save(job.folder / MODEL)
    if model._maps.linear:
        model.save_motion_parameters(job.folder / PARAMETERS)
        outputs.append(PARAMETERS)
    if job.report:
        doubts = write_motion_report(
            job.folder / REPORT, model, series, points=files or None, mask=mask
        )
    if points is not None:
        carried = [model.map_points(points[0], 0, frame) for frame in range(1, len(series))]
        errors = _errors(points[0], np.array(carried), points[1:])
    return _Outcome(outputs, doubts, errors, model.quality)


def _run_template(job: Job, options: dict[str, Any]) -> _Outcome:
    masks = as_list(job.case.sources("mask", "mask_structure")) or None
    template = build_template(job.case.files("subjects"), job.presets, masks=masks, **options)
    qualities = [one.quality for one in template.results if one.quality]
    return _Outcome(template.save(job.folder), [], [], min(qualities, key=lambda one: one.ok))


_RUNS = {"pair": _run_pair, "series": _run_series, "template": _run_template}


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
            outputs, doubts, errors, quality = _RUNS[job.case.kind](job, options)
        said = [str(w.message) for w in caught if issubclass(w.category, RegistrationWarning)]
        outputs += [REPORT] * job.reports
        for stale in set(OUTPUTS) - set(outputs):  # they would describe an earlier result
            (job.folder / stale).unlink(missing_ok=True)
        before, after = errors or (None, None)
        record = Record(
            job.case.name,
            "done",
            seconds=round(perf_counter() - began, 2),
            landmark_error_before_mm=before,
            landmark_error_mm=after,
            warnings=list(dict.fromkeys(said + further(doubts, quality))),
            quality=verdict(quality) if quality else "",
            outputs=outputs,
            fingerprint=fingerprint,
        )
        write_record(job.folder, record)
    except Exception as error:
        return failure(job, error, round(perf_counter() - began, 2))
    return record
