"""Thévenaz and Unser's tables: levels, spline degrees, and Marquardt-Levenberg against Powell.

A trial fails if its warping index exceeds one pixel; the mean is over the others. As in the paper,
the tables start from the identity, with no search for a start.
"""

import numpy as np
from common import row, table, timed
from experiments import brain_slices, cryosection, rigid_trials

import itk_regopt

PLAIN = {"AutomaticTransformInitialization": False, "RotationSearchRange": 0}


def study(name, trials, **overrides):
    outcomes = []
    for fixed, moving, index in trials:
        arguments = {"fixed": fixed, "moving": moving, "overrides": overrides, "progress": False}
        result, seconds = timed(lambda: itk_regopt.register(preset="mi-ml-rigid", **arguments))  # noqa: B023
        outcomes.append((index(result.map_points), result.history[-1].evaluations, seconds))
    indices, evaluations, seconds = np.transpose(outcomes)
    good = indices[indices <= 1]
    spread = f"{good.mean():.3f} ± {good.std():.3f}" if len(good) else "none"
    row(
        name,
        spread,
        f"{len(indices) - len(good)} of {len(indices)}",
        evaluations.mean(),
        np.median(seconds),
    )


if __name__ == "__main__":
    slices = list(rigid_trials(brain_slices(), 50))
    table("Rigid trials", "Setting", "Warping index, px", "Failures", "Evaluations", "Seconds")
    study("the preset", slices)
    study("the preset, cryosection red → blue", rigid_trials(cryosection(), 50))
    study("the preset, up to 30° and 20 px", rigid_trials(brain_slices(), 50, 30, 20, halves=False))
    for levels in (1, 2, 3, 4):  # the paper's iterations, from the coarsest level on
        iterations = [64, 32, 8, 4][:levels]
        study(
            f"levels: {levels}",
            slices,
            NumberOfResolutions=levels,
            MaximumNumberOfIterations=iterations,
            **PLAIN,
        )
    for degree in (1, 2, 3):
        degrees = {
            "BSplineInterpolationOrder": degree,
            "FixedImageBSplineInterpolationOrder": degree,
        }
        study(f"degree: {degree}", slices, **degrees, **PLAIN)
    study("Powell", slices[:12], Optimizer="powell", **PLAIN)
