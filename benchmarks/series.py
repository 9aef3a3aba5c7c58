"""Series beside stock elastix's groupwise maps, in one run.

python benchmarks/series.py [rigid] [contrast] [molli] [sliding] [smooth] [metrics] [length]
"""

import tracemalloc
import warnings
from functools import partial

import itk
import numpy as np
import peers
import series_cases as cases
from common import path, popi_series, row, run_sections, series_errors, table, timed
from experiments import cavity_dice

import itk_regopt
from itk_regopt.images.geometry import Image, Series
from itk_regopt.io.images import to_itk
from itk_regopt.io.series import as_series

register = partial(itk_regopt.register_sequence, progress=False)
COLUMNS = "Case", "Preset", "Ours", "Seconds", "elastix", "Seconds", "Time, 1 in", "Least Jacobian"


def contest(name, series, score, preset, stock, **options):
    model, ours = timed(partial(register, series, preset, **options), repeats=2, warm=True)
    stacked = series.grid.stacked(len(series), 0, 1)
    image = to_itk(Image(np.array(series.frames, "f4"), stacked))
    method, theirs = timed(lambda: peers.elastix(image, image, [stock]))
    scores = score(model.map_points), score(peers.groupwise_points(method))
    least = model.quality.least_jacobian
    row(name, f"`{preset}`", scores[0], ours, scores[1], theirs, theirs / ours, least)


def rigid():
    table("Turns and shifts in 30 noisy frames: the worst frame (px)", *COLUMNS)
    for name, image in (("slice", cases.head_slice()), ("volume", cases.head_volume())):
        case, shrink = cases.jumping(image), [1] * image.grid.dim
        keys = {"Transform": "EulerStackTransform", "AutomaticScalesEstimation": "true"}
        stock = peers.groupwise(shrink=shrink, **keys)

        def worst(map_points, case=case):
            return case.errors(map_points).max()

        contest(name, case.series, worst, "rigid-series", stock)


def by_eigenvalues(spacing, step):
    return peers.groupwise(spacing, (1, 1), Metric="PCAMetric2", MaximumStepLength=step)


def changing_cases():
    """Each one's name, series and score."""
    for name, scenes in (("recovery", cases.inversion_recovery()), ("uptake", cases.uptake())):
        for motion in ("shifts", "smooth"):
            case = cases.changing(scenes, motion)
            yield f"{name}, {motion}", case.series, lambda f, case=case: case.errors(f).mean()
    still = cases.changing(cases.uptake(), "still").series
    yield "still lesion", still, partial(cases.size_change, frames=len(still))


def contrast():
    table("Changing contrast: the mean error (px), and a still lesion's change of size", *COLUMNS)
    for name, series, score in changing_cases():
        contest(name, series, score, "contrast-series", by_eigenvalues(48.0, 0.25))


def molli():
    table("The residual of a T1 fit over the kidneys", *COLUMNS)
    for number in (0, 1):

        def residual(map_points, number=number):
            return round(cases.molli_residual(number, map_points))

        name = f"slice {number}, {residual(lambda points, *_: points)} before"
        contest(name, cases.molli(number), residual, "contrast-series", by_eigenvalues(24.0, 1))


def sliding():
    table("The liver's three frames (mm)", *COLUMNS)
    for subject in ("s18", "s19"):
        stock = peers.groupwise(16.0, MaximumStepLength=1)
        contest(subject, *cases.liver(subject), "sliding-4d", stock)


def smooth():
    table("POPI from phase 10: to the nine others, and to phase 60 (mm)", *COLUMNS)
    files, points = popi_series()

    def errors(map_points):
        return "{:.2f}, {:.2f}".format(*series_errors(map_points, points))

    contest("POPI", as_series(files), errors, "ascg-4d", peers.groupwise(), cyclic=True)
    table("The cine's cavity (Dice)", *COLUMNS)
    cine, stock = as_series(path("cine/cine_4d.nii.gz")), peers.groupwise(16.0, (1, 1, 0))
    contest("cine", cine, cavity_dice, "ascg-4d", stock, cyclic=True)
    model, seconds = timed(partial(register, cine, "cardiac-4d", cyclic=True))
    row(
        "cine",
        "`cardiac-4d`",
        cavity_dice(model.map_points),
        seconds,
        *[""] * 3,
        model.quality.least_jacobian,
    )


def metrics():
    """Each similarity alone in the place of those of `contrast-series`, with a fitting weight."""
    scored = [*changing_cases(), ("molli 0", cases.molli(0), partial(cases.molli_residual, 0))]
    table("Similarities for changing contrast", "Metric", *(name for name, *_ in scored))
    weights = {
        "VarianceOverLastDimensionMetric": 1,
        "NormalizedGradientFields": 3,
        "SumOfPairwiseCorrelationCoefficientsMetric": 5,
        "PCAMetric2": 0.2,
        "TotalCorrelation": 1,
        "RegressionResidual": 1,
    }
    settings = {
        f"`{name}`": {"Metric": [name, "TransformBendingEnergyPenalty"], "Metric0Weight": weight}
        for name, weight in weights.items()
    }
    for name, overrides in (settings | {"the preset": {}}).items():
        run = partial(register, preset="contrast-series", overrides=overrides)
        row(name, *(score(run(series).map_points) for _, series, score in scored))


def length():
    table("`rigid-series` on 64 × 64 × 36", "Frames", "Worst frame (px)", "Seconds", "Peak MB")
    case = cases.jumping(cases.head_volume((64, 64, 36)), 1000, degrees=2, pixels=2, noise=0.02)
    for count in (100, 1000):
        part = cases.Known(
            Series(case.series.frames[:count], case.series.grid), case.to_scene[:count], case.tissue
        )
        run = partial(register, part.series, itk_regopt.parameter_map("rigid-series"))
        model, seconds = timed(run, repeats=3, warm=count == 100)
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(count, part.errors(model.map_points).max(), seconds, peak >> 20)


if __name__ == "__main__":
    warnings.simplefilter("ignore", itk_regopt.RegistrationWarning)
    itk.ElastixRegistrationMethod  # noqa: B018 - loading it is not the peer's work
    run_sections(rigid, contrast, molli, sliding, smooth, metrics, length)
