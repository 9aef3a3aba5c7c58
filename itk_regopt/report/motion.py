"""The report of a series."""

from collections.abc import Iterable, Sequence

import numpy as np

from itk_regopt.api.arguments import frame_points
from itk_regopt.api.model import MotionModel
from itk_regopt.errors import InputError
from itk_regopt.images.geometry import Series
from itk_regopt.images.resampling import values_at
from itk_regopt.inputs import FilePath, LabelsSource, PointsSource, SeriesSource
from itk_regopt.io.files import protect_inputs
from itk_regopt.io.labels import frame_masks
from itk_regopt.io.series import as_series
from itk_regopt.motion.maps import MotionMaps
from itk_regopt.pair.inputs import Pair
from itk_regopt.report import charts, figures, page, sections
from itk_regopt.report.sections import number, source_name
from itk_regopt.run.alignment import (
    Alignment,
    common_window,
    grey_window,
    sample_points,
    summarized,
)
from itk_regopt.run.checks import reference_frame
from itk_regopt.run.inspection import Inspected, inspected
from itk_regopt.run.running import threads_of
from itk_regopt.settings.terms import GROUPWISE

_SAMPLES = 200_000  # for all frames together
_ANIMATED_FRAMES = 20


def frame_alignments(
    maps: MotionMaps,
    series: Series,
    points: np.ndarray | None = None,
    mask: LabelsSource | Sequence[LabelsSource] | None = None,
) -> dict[int, Alignment]:
    """The first frame against each frame, itself included, but for those that were left out."""
    first, *_ = kept = [t for t in range(len(series)) if t not in maps.left_out]
    masks = [None] if mask is None else frame_masks(mask, series)
    sample = sample_points(
        series.grid, masks[first % len(masks)], max(_SAMPLES // len(series), 5000)
    )
    window = grey_window(values_at(series[first], sample))
    return {
        frame: Alignment(
            series[first],
            series[frame],
            maps.between(first, frame),
            sample,
            maps.between(frame, first),
            None if points is None else (points[first], points[frame]),
            common_window(window, values_at(series[frame], sample)),
        )
        for frame in kept
    }


def farthest_frame(alignments: dict[int, Alignment]) -> int:
    """The frame that moves most from the first."""
    return max(list(alignments)[1:], key=lambda frame: alignments[frame].displacements.mean())


def write_motion_report(
    path: FilePath,
    model: MotionModel,
    frames: SeriesSource,
    *,
    points: Iterable[PointsSource] | None = None,
    mask: LabelsSource | Sequence[LabelsSource] | None = None,
) -> list[str]:
    """Write one self-contained HTML page about a model, and return the warnings that it shows.

    Args:
        path: The page's file.
        model: What `register_sequence` returned.
        frames: The registered series, in any form that `register_sequence` takes.
        points: Landmarks to judge the model by: one set for each frame, matched by row.
        mask: The measures and warnings then cover only its non-zero voxels.

    Raises:
        InputError: These are not the model's frames.
    """
    protect_inputs([frames, points, mask], [path])
    series = _series_of(model, frames)
    landmarks = None if points is None else frame_points(points, series)
    kind = "cyclic" if model.cyclic else "open"
    inputs = {
        "Frames": source_name(frames),
        "Series": f"{len(series)} frames, {kind}: {series.grid}",
        **({"The run decided": " ".join(model.notes)} if model.notes else {}),
        "Measured in": "the whole image" if mask is None else f"the mask ({source_name(mask)})",
    }
    with threads_of():
        alignments = frame_alignments(model._maps, series, landmarks, mask)
        (first, *later), far = alignments, farthest_frame(alignments)
        others, start = [alignments[t] for t in later], f"frame {first}"
        planes = sections.planes_of(alignments[far])
        places = np.linspace(0, len(later), _ANIMATED_FRAMES).round().astype(int)
        shown = np.unique(np.take([*alignments], places))
        jpegs = figures.animation_frames([alignments[k] for k in shown], planes)
        stills = {f"Frame {k}": still for k, still in zip(shown, jpegs, strict=True)}
        note = f"Each frame as acquired, and as corrected to {start}, which should stand still."
        parts = {"Animation": [page.text(note), page.player(stills)]}
        parts |= sections.map_sections(alignments[far], planes, start, f"frame {far}")
        seen = inspected(model.quality, far) or Inspected.of(
            Pair(series[first], series[far]), alignments[far].forward
        )
        parts["Estimated error"] = sections.error_section(alignments[far], seen.errors, start)
        if model._maps.linear:
            chart = figures.encoded(charts.motion_parameters(model.motion_parameters()))
            note = "The shift of the image's centre, and the turn about it, since frame 0."
            parts["Motion parameters"] = [page.text(note), page.picture(chart, note)]
        parts["Frames"] = [
            page.text(f"From {start} to each other frame."),
            _frame_table(later, others),
        ]
        if landmarks is not None:
            errors = np.hstack([alignment.landmark_errors for alignment in others])
            parts["Landmarks"] = sections.landmark_section(errors)
            inputs["Landmarks"] = source_name(points)
        parts["Convergence"] = sections.convergence_section(model.history, model.stop_reason)
        parts["Settings"] = sections.settings_section(inputs, model.parameter_maps)
        near = [t for t in later if reference_frame(model._maps, t) == 0]
        alike = GROUPWISE.isdisjoint(model.parameter_map.get("Metric", ()))
        doubts = (
            sections.unfinished(model)
            | sections.doubts_of(model.quality)
            | summarized([alignments[t].doubts() for t in near], near, alike)
        )
        headlines = sections.headlines(others, model.history)
    return page.write_page(path, "Motion report", doubts, headlines, parts)


def _series_of(model: MotionModel, frames: SeriesSource) -> Series:
    series, grid = as_series(frames), model._maps.grid
    if len(series) != model.frame_count:
        raise InputError(
            f"The model has {model.frame_count} frames, and the series {len(series)}. "
            "Give the report the frames of this model."
        )
    sections.require_grid(series.grid, grid, "series")
    return model._series(series)


def _frame_table(frames: list[int], alignments: list[Alignment]) -> str:
    def change(before: float, after: float) -> str:
        return f"{number(before)} → {number(after)}"

    rows = []
    for frame, alignment in zip(frames, alignments, strict=True):
        row = {
            "Frame": str(frame),
            "Correlation": change(*(match.correlation for match in alignment.matches)),
            "Mean displacement (mm)": number(alignment.displacements.mean()),
            "Least Jacobian": number(alignment.jacobians.min()),
            "Mean inverse error (mm)": f"{alignment.inverse_errors.mean():.3f}",
        }
        if alignment.landmarks is not None:
            row["Landmark error (mm)"] = change(*alignment.landmark_errors.mean(axis=1))
        rows.append(row)
    return page.table(list(rows[0]), [list(row.values()) for row in rows])
