"""The demonstration: a phantom's known motion, found and shown."""

from pathlib import Path
from time import perf_counter

import numpy as np

from itk_regopt.api.sequence import register_sequence
from itk_regopt.io.files import write_bytes
from itk_regopt.phantoms.scenes import breathing_phantom
from itk_regopt.report import figures
from itk_regopt.report.motion import farthest_frame, frame_alignments, write_motion_report
from itk_regopt.report.sections import planes_of
from itk_regopt.run.running import threads_of


def run_demo(picture: Path, report: Path) -> tuple[float, float, float]:
    """Write both files. Return the mean landmark error before and after, and the seconds taken."""
    phantom = breathing_phantom(amplitude=20)
    began = perf_counter()
    model = register_sequence(phantom.series, cyclic=True)
    seconds = perf_counter() - began
    if not model.finished:
        raise KeyboardInterrupt
    with threads_of():
        alignments = frame_alignments(model._maps, phantom.series, phantom.landmarks)
        _, *later = alignments.values()
        before, after = np.hstack([a.landmark_errors for a in later]).mean(axis=1)
        far = alignments[farthest_frame(alignments)]
        figure = figures.overlays(far, planes_of(far))
    write_bytes(picture, figures.encoded(figure))
    write_motion_report(report, model, phantom.series, points=phantom.landmarks)
    return before, after, seconds
