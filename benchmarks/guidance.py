"""What labels, rigid masks, masks, axes and templates buy. Sections: see the last line."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from multiprocessing import get_context
from time import process_time
from types import SimpleNamespace

import numpy as np
import spoilt_series
from common import path, row, run_sections, table
from scipy import ndimage
from sets import SETS, dice, names_in, read

import itk_regopt
from itk_regopt.images.geometry import Image
from itk_regopt.io.images import to_itk, write_image
from itk_regopt.metrics.anchored_penalties import points_in
from itk_regopt.run.guidance_checks import strains
from itk_regopt.settings.parameter_file import as_parameter_map

register = partial(itk_regopt.register, progress=False, threads=1)


def _quiet():
    warnings.simplefilter("ignore", itk_regopt.RegistrationWarning)


def on_two_cores(function, *arguments, chunk=1):
    with ProcessPoolExecutor(2, get_context("spawn"), _quiet) as pool:  # a fork of ITK can hang
        return list(pool.map(function, *arguments, chunksize=chunk))


def ring(folder):
    names = names_in(folder, "_labels.mha")
    return list(zip(names, names[1:] + names[:1], strict=True))


def timed_run(images, **how):
    began, result = process_time(), register(*images, **how)
    return result, process_time() - began


@lru_cache(maxsize=1)
def unguided(names):
    return timed_run(map(read, names))


def with_labels(names, held_out):
    """The Dice of the guiding structures and of the others, with and without that guidance."""
    images, labels = ([read(name + end) for name in names] for end in ("", "_labels"))
    guiding = np.setdiff1d(np.intersect1d(*(one.array for one in labels)), [0, *held_out])
    fixed, moving = (Image(one.array * np.isin(one.array, guiding), one.grid) for one in labels)
    runs = unguided(names), timed_run(images, fixed_labels=fixed, moving_labels=moving)
    return [
        [*(dice(*names, own, result.map_points) for own in (guiding, held_out)), seconds]
        for result, seconds in runs
    ]


def labels():
    columns = "Guiding structures", "with guidance", "The others", "with guidance", "Others worse"
    table("Dice under the default preset", "Set", "Runs", *columns, "CPU seconds", "with guidance")
    organs = np.unique(read(ring("chaos")[0][0] + "_labels").array)[1:]
    scored = np.loadtxt(path("mindboggle2d/scored_labels.txt"), int)
    hearts = [(f"{name}_ed", f"{name}_es") for name in names_in("acdc", "_ed.mha")]
    runs = {
        "Abdominal MR, three of four organs": [(n, [k]) for n in ring("chaos") for k in organs],
        "Heart, all but the right ventricle": [(names, [1]) for names in hearts],
        "Hippocampus, one of two labels": [(names, [2]) for names in ring("hippocampus")],
        "Brain slices, every second label": [(n, scored[::2]) for n in ring("mindboggle2d")],
    }
    for name, jobs in runs.items():
        found = np.array(on_two_cores(with_labels, *zip(*jobs, strict=True), chunk=4))
        worse = np.sum(found[:, 1, 1] < found[:, 0, 1] - 0.01)
        guiding, others, seconds = found.mean(axis=0).T
        row(name, len(jobs), *(f"{one:.3f}" for one in (*guiding, *others)), worse, *seconds)


def bones():
    """POPI's bones are its voxels over 150 HU. Stock runs the same map in the same process."""
    import itk
    import peers

    (case,) = SETS["popi"]()
    fixed, moving = (Image(one.array > 150, one.grid) for one in (case.fixed, case.moving))
    points = points_in(fixed, 5000, np.random.default_rng(5))
    table("Rigid bones", "Run", "Strain (%)", "95th percentile", "Landmarks (mm)", "CPU seconds")

    def report(name, run):
        began, transform = process_time(), run()
        seconds, found = process_time() - began, 100 * strains(transform, points, fixed.grid)
        row(name, found.mean(), np.percentile(found, 95), case.score(transform.map_points), seconds)

    images = case.fixed, case.moving
    register(*images, fixed_rigid_mask=fixed)
    report("The default", lambda: register(*images))
    report("with `fixed_rigid_mask`", lambda: register(*images, fixed_rigid_mask=fixed))
    report("with `moving_rigid_mask`", lambda: register(*images, moving_rigid_mask=moving))
    with tempfile.TemporaryDirectory() as folder:
        write_image(Image(moving.array.astype("f4"), moving.grid), file := f"{folder}/bones.mha")
        keys = {
            "Registration": "MultiMetricMultiResolutionRegistration",
            "Transform": "BSplineTransform",
            "Metric": ["AdvancedMattesMutualInformation", "TransformRigidityPenalty"],
            "Metric0Weight": 1,
            "LinearityConditionWeight": 100,
            "PropernessConditionWeight": 2,
            "MovingRigidityImageName": file,
            "DilationRadiusMultiplier": 0.1,
            "FinalGridSpacingInPhysicalUnits": 16,
            "Optimizer": "AdaptiveStochasticGradientDescent",
            "ImageSampler": "RandomCoordinate",
            "NumberOfSpatialSamples": 5000,
            "NewSamplesEveryIteration": True,
            "MaximumNumberOfIterations": 300,
            "WriteResultImage": False,
        }

        def stock():
            floats = (to_itk(Image(one.array.astype("f4"), one.grid)) for one in images)
            usual = peers.elastix_map("bspline", 3, 16.0)
            usual = {name: words for name, words in usual.items() if "GridSpacingS" not in name}
            method = peers.elastix(*floats, [usual | as_parameter_map(keys)])
            return SimpleNamespace(map_points=peers.elastix_points(method))

        itk.ElastixRegistrationMethod  # noqa: B018 - loading it is not the peer's work
        ascg = {"Optimizer": "AdaptiveStochasticConjugateGradient"}
        for weight in (0.1, 1.0):
            keys["Metric1Weight"] = weight
            try:
                report(f"`TransformRigidityPenalty` of weight {weight:g} in stock elastix", stock)
            except RuntimeError:  # with a high weight, its steps are too long
                row(f"Weight {weight:g} in stock elastix", "diverges", "", "", "")
            report("the same map on the engine", lambda: register(*images, keys))
            report("and with ASCG", lambda: register(*images, keys | ascg))


def distorted(seed):
    """A head whose second axis is distorted, as an echo-planar image's is, in another contrast."""
    rng = np.random.default_rng(seed)
    pd, t2 = (read(f"rire/mr_{one}_rectified") for one in ("PD", "T2"))
    result = register(pd, t2, "mi-ml-rigid")
    moving = np.asarray(result.resample(t2, interpolation="cubic"), float)
    shifts = ndimage.gaussian_filter(rng.normal(size=moving.shape), 25 / pd.grid.spacing[::-1])
    shifts *= 3 / shifts.std() / pd.grid.spacing[1]
    index = np.indices(moving.shape, float)
    index[1] += shifts
    fixed = ndimage.map_coordinates(pd.array.astype(float), index, order=1, mode="nearest")
    inside = fixed > fixed.mean()
    start, goal = pd.grid.points()[inside][::50], pd.grid.physical(index[::-1, inside].T[::50])
    images = [Image(one.astype("f4"), pd.grid) for one in (fixed, moving)]
    found = [register(*images, "multimodal", axes=axes).map_points(start) for axes in (None, "j")]
    return [np.linalg.norm(one - goal, axis=1).mean() for one in (start, *found)]


def axes():
    table("A distortion along one axis, in mm", "Before", "`multimodal`", 'with `axes="j"`')
    row(*np.mean(on_two_cores(distorted, range(4)), axis=0))


def _rates(title, case, kinds, seeds, found):
    table(title, "Kind", "Series", "Right without the key", "Right", found, "Wrong in silence")
    off, on = (on_two_cores(partial(case, detects=one), seeds) for one in (False, True))
    for kind in kinds:
        before, now = ([one[1:] for one in each if one[0] == kind] for each in (off, on))
        right = [sum(one[0] < 0.5 for one in each) for each in (before, now)]
        silent = sum(error >= 0.5 and not warned for error, _, warned in now)
        row(kind, len(now), *right, sum(one[1] for one in now), silent)


def still():
    """The settings were chosen on the seeds up to 71."""
    seeds = range(1000, 1180)
    _rates("What stands still", spoilt_series.still_case, spoilt_series.STILL, seeds, "Left out")


def breathing():
    wrong = sum(on_two_cores(spoilt_series.breathing_case, range(1000, 1060)))
    print(f"\nOf 60 breathing phantoms, {wrong} have a region left out.")


def ruined():
    seeds = range(1000, 1160)
    _rates("Bad frames", spoilt_series.ruined_case, spoilt_series.RUINS, seeds, "Just those named")


def through_template(folder):
    scored = np.loadtxt(path(f"{folder}/scored_labels.txt"), int) if "mind" in folder else None
    pairs = ring(folder)
    began, names = process_time(), [first for first, _ in pairs]
    built = itk_regopt.build_template(list(map(read, names)), progress=False, threads=1)
    seconds, found = process_time() - began, []
    for k, both in enumerate(pairs):
        across = partial(built.map_points, source=k, target=(k + 1) % len(pairs))
        direct = register(*map(read, both)).map_points
        found.append([dice(*both, scored, one) for one in (direct, across)])
    return folder, len(pairs), *(f"{one:.3f}" for one in np.mean(found, axis=0)), seconds


def template():
    table("Dice between subjects", "Set", "Subjects", "Direct", "Through it", "CPU seconds")
    for found in on_two_cores(through_template, ("chaos", "mindboggle2d", "hippocampus")):
        row(*found)


if __name__ == "__main__":
    _quiet()
    run_sections(labels, axes, still, breathing, ruined, template, bones)
