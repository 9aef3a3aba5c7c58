"""How often a run ends right from any pose, and how often it ends wrong in silence.

python benchmarks/robustness.py [presets] [swap] [verdicts] [cost]

The cases are those of hard_cases.py. No setting was chosen on the seeds here.
"""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from common import in_turn, popi_pair, row, run_sections, table, through, timed
from hard_cases import make

import itk_regopt
from itk_regopt.images.geometry import Image
from itk_regopt.io.images import as_image, to_itk
from itk_regopt.pair.inputs import Pair, checked_pair
from itk_regopt.run.checks import pair_quality
from itk_regopt.run.running import threads_of
from itk_regopt.transforms.fitting import fitted_to_points

FIRST = 30_000
PRESETS = {
    "rigid": ("mi-ml-rigid", "mi-ml-rigid"),
    "affine": ("ascg-affine", "mi-ml-affine"),
    "deformable": ("ascg-bspline", "multimodal"),
}
"""For one contrast, and for two."""
RATES = "Cases", "Right", "of them flagged", "Wrong", "of them in silence"
register = partial(itk_regopt.register, progress=False)


def outcome(run, case):
    """The error in tolerances, and whether a warning or a refusal was given."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            error = case.error(run(case))
        except (itk_regopt.InputError, RuntimeError):
            return np.inf, True
    return error, any(one.category is itk_regopt.RegistrationWarning for one in said)


def rates(outcomes):
    errors, flagged = map(np.array, zip(*outcomes, strict=True))
    right, wrong = errors <= 1, errors > 3
    return len(errors), *map(np.sum, (right, right & flagged, wrong, wrong & ~flagged))


def by_preset(kind, case):
    return register(case.fixed, case.moving, PRESETS[kind][case.contrasts]).map_points


def presets():
    table("The presets, from their own start", "Kind", *RATES)
    troubled = defaultdict(list)
    for kind in PRESETS:
        outcomes = []
        for case in (make(kind, seed) for seed in range(FIRST, FIRST + 104)):
            outcomes.append(outcome(partial(by_preset, kind), case))
            for trouble in case.troubles or ["none"]:
                troubled[trouble].append(outcomes[-1])
        row(kind, *rates(outcomes))
    table("The same runs, by trouble", "Trouble", *RATES)
    for trouble, outcomes in sorted(troubled.items()):
        row(trouble, *rates(outcomes))


def by_elastix(ours, case):
    """elastix's default rigid map, from the centres if the origins are unrelated."""
    import peers

    stage = peers.elastix_map(
        "rigid",
        AutomaticTransformInitialization=str("far" in case.troubles).lower(),
        RequiredRatioOfValidSamples=0.05,
    )
    if ours:
        return register(case.fixed, case.moving, stage, optimizer="ascg").map_points
    return peers.elastix_points(peers.elastix(to_itk(case.fixed), to_itk(case.moving), [stage]))


def by_itk(ours, case):
    """A rigid script with Mattes's metric on three levels, with the same start."""
    import itk

    fixed, moving, grid = to_itk(case.fixed), to_itk(case.moving), case.fixed.grid
    kind, voxel = type(fixed), grid.spacing.min()
    rigid = getattr(itk, f"Euler{grid.dim}DTransform")[itk.D].New(Center=grid.center)
    rigid.SetTranslation((case.moving.grid.center - grid.center) * ("far" in case.troubles))
    metric = itk.MattesMutualInformationImageToImageMetricv4[kind, kind].New()
    if ours:
        optimizer = itk.AdaptiveStochasticConjugateGradientOptimizerv4.New()
    else:
        optimizer = itk.RegularStepGradientDescentOptimizerv4[itk.D].New(
            LearningRate=2 * voxel, MinimumStepLength=voxel / 1000, GradientMagnitudeTolerance=0
        )
    scales = itk.RegistrationParameterScalesFromPhysicalShift[type(metric)].New(Metric=metric)
    optimizer.SetScalesEstimator(scales)
    optimizer.SetNumberOfIterations(100)
    method = itk.ImageRegistrationMethodv4[kind, kind].New(
        FixedImage=fixed, MovingImage=moving, Metric=metric, Optimizer=optimizer
    )
    method.SetInitialTransform(rigid)
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([2 * voxel, voxel, 0])
    method.SetMetricSamplingStrategy(
        itk.ImageRegistrationMethodv4Enums.MetricSamplingStrategy_RANDOM
    )
    method.SetMetricSamplingPercentagePerLevel(
        [min(10_000 * shrink**grid.dim / grid.count, 1) for shrink in (4, 2, 1)]
    )
    method.MetricSamplingReinitializeSeed(1)
    method.Update()
    return through(rigid)


def swap():
    table("Rigid cases from the user's own start", "Method", *RATES, "Wrong where stock is right")
    for name, run in {"elastix": by_elastix, "ITK": by_itk}.items():
        cases = (make("rigid", seed) for seed in range(FIRST, FIRST + 65))
        both = [[outcome(partial(run, ours), case) for ours in (False, True)] for case in cases]
        lost = sum(stock[0] <= 1 and ours[0] > 3 for stock, ours in both)
        row(f"stock {name}", *rates([stock for stock, _ in both]), "")
        row("the same with ASCG", *rates([ours for _, ours in both]), lost)


def misplaced(case, rng):
    """The true map of a case, and two that are five voxels off, as SimpleITK's transforms."""
    import SimpleITK as sitk

    points, dim = case.moving_points, case.fixed.grid.dim
    true = fitted_to_points(case.fixed_points, points, "similarity")
    reach = 5 * max(case.moving.grid.mean_spacing, case.tolerance * (case.name != "rire"))
    way, (a, b) = rng.normal(size=dim), np.linalg.qr(rng.normal(size=(dim, 2)))[0].T
    cross, center = np.outer(a, b) - np.outer(b, a), points.mean(axis=0)
    radius = np.linalg.norm((points - center) @ cross, axis=1).mean()
    angle = 2 * np.arcsin(min(reach / radius / 2, 1))
    shift, turn = np.eye(dim + 1), np.eye(dim + 1)
    shift[:-1, -1] = reach * way / np.linalg.norm(way)
    turn[:-1, :-1] += np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
    turn[:-1, -1] = center - turn[:-1, :-1] @ center
    maps = {"true": true, "shifted by five voxels": shift @ true, "turned as far": turn @ true}
    return {k: sitk.AffineTransform(m[:-1, :-1].ravel(), m[:-1, -1]) for k, m in maps.items()}


def verdicts():
    passed = defaultdict(list)
    for seed in range(FIRST, FIRST + 130):
        case = make("affine", seed)
        for name, transform in misplaced(case, np.random.default_rng(seed)).items():
            passed[name].append(itk_regopt.assess(case.fixed, case.moving, transform).ok)
    table("`assess`", "Map", "Cases", "Pass")
    for name, flags in passed.items():
        row(name, len(flags), sum(flags))


def searching(fixed, moving, checked=False):
    """The seconds of the search, with the edges that it needs, and perhaps the check."""
    with threads_of():
        pair = checked_pair(Pair(fixed, moving), True)
        _, seconds = timed(lambda: pair.search(None).places(np.eye(4), scaled=True))
        if checked:
            found = register(fixed, moving)._map
            seconds += timed(partial(pair_quality, pair, found, None))[1]
    return seconds


def cost():
    table("Where the headers fit", "Pair", "Whole run, s", "Search and check, s")
    scan, popi = itk_regopt.breathing_phantom((512, 512, 140), 2), popi_pair()
    pairs = {
        "POPI": (as_image(popi.fixed), as_image(popi.moving)),
        "512 × 512 × 140": tuple(Image(one, scan.series.grid) for one in scan.series.frames),
    }
    for name, images in pairs.items():
        register(*images)
        whole = lambda images=images: timed(partial(register, *images))[1]  # noqa: E731
        row(name, *in_turn([whole, partial(searching, *images, checked=True)], 5))
    table("The whole search, on oblique cases", "Axes", "Median, s", "Longest, s")
    seconds = defaultdict(list)
    for case in (make("affine", seed, ["oblique", "far"]) for seed in range(FIRST, FIRST + 39)):
        seconds[case.fixed.grid.dim].append(searching(case.fixed, case.moving))
    for dim, times in sorted(seconds.items()):
        row(dim, np.median(times), max(times))


if __name__ == "__main__":
    run_sections(presets, swap, verdicts, cost)
