"""The cases on which a special case must pay. A run gives an error, and whether it was flagged."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import series_cases
from common import distance, popi_series, series_errors
from experiments import fair_case
from hard_cases import make
from hard_phantoms import sliding_phantom
from robustness import PRESETS, misplaced
from sets import SETS
from swap_cases import CORE, FURTHER, loaded, run

import itk_regopt
from itk_regopt.images.geometry import Image, Series
from itk_regopt.images.pyramids import Scale
from itk_regopt.images.resampling import resample
from itk_regopt.io.series import as_series
from itk_regopt.pair.inputs import Pair, checked_pair
from itk_regopt.pair.start import start_of
from itk_regopt.run.running import threads_of
from itk_regopt.settings.planning import plan

FIRST = 40_000
VIEWS = "half", "small", "slab", "padded"
PLANES = [1, 9, 10, 11, 12]  # the 2D sources of hard_cases.py
ARTEFACTS = ["object"], ["padded"], ["hot"]


class Suite(NamedTuple):
    about: str
    runs: Callable[[], list[Callable]]
    """Each takes overrides of the map."""
    in_tolerances: bool = False
    """Whether an error up to 1 is right, and one over 3 wrong."""


def register(score, *arguments, series=False, **options):
    def once(overrides):
        method = itk_regopt.register_sequence if series else itk_regopt.register
        try:
            found = method(*arguments, **options, overrides=overrides, progress=False, threads=1)
        except (itk_regopt.InputError, itk_regopt.RegistrationError):
            return np.inf, True
        return score(found.map_points), not found.quality.ok

    return once


def posed(kind, seed, troubles=None):
    case = make(kind, FIRST + seed, troubles)
    return register(case.error, case.fixed, case.moving, PRESETS[kind][case.contrasts])


def started(seed):
    """The search alone, on a case that is hard for it. A start is right within three voxels."""
    rng = np.random.default_rng(seed)
    troubles = [
        rng.choice(VIEWS),
        rng.choice(["noisy", "object", "hot"]),
    ]
    case = make("affine", FIRST + seed, [*troubles, *("oblique", "scaled", "far")[seed % 3 :]])
    stage = plan("ascg-affine", {}, case.fixed.grid.dim)[0].stage

    def once(_):
        with threads_of(1):
            start, _ = start_of(checked_pair(Pair(case.fixed, case.moving), True), stage, None, [])
        return case.error(start.map_points) / 3, False

    return once


def resampled(seed, preset):
    """A 2D case, in which one image has pixels three times as large, or a third as large."""
    kind = "deformable" if "spline" in preset else "rigid"
    case = make(kind, 13 * (FIRST + seed) + PLANES[seed % len(PLANES)], [])
    images, side, finer = [case.fixed, case.moving], seed % 2, seed // 2 % 2
    grid = images[side].grid
    if finer and grid.count < 100_000:
        images[side] = resample(images[side], grid.resized(np.multiply(grid.size, 3)), degree=3)
    else:
        images[side] = Scale(3, 0.4).image(images[side])
    return register(case.error, *images, preset)


def assessed(seed):
    """The true map, with an error of 1, and two that are five voxels off."""
    case = make("affine", FIRST + seed)

    def once(transform, error, _):
        return error, not itk_regopt.assess(case.fixed, case.moving, transform, threads=1).ok

    maps = misplaced(case, np.random.default_rng(seed))
    return [partial(once, one, 1.0 if name == "true" else 5.0) for name, one in maps.items()]


def real(name, preset="ascg-bspline", count=None):
    def error(case, map_points):
        score = case.score(map_points)
        return score if score > 1 else 1 - score  # a distance, or the misfit of labels

    cases = SETS[name]()[:count]
    return [register(partial(error, one), one.fixed, one.moving, preset) for one in cases]


def elastic(name, alpha, _):
    return fair_case(name, "nesterov-constant-1", alpha=alpha)[0], False


def slid(seed):
    scan = sliding_phantom(seed=seed, amplitude=24 + 6 * seed)
    start, goal = scan.landmarks
    return register(lambda f: distance(f(start), goal), scan.series[0], scan.series[1], "sliding")


def known(case, preset, **options):
    return register(lambda f: case.errors(f).mean(), case.series, preset, series=True, **options)


def drifting(preset, seed, pixels, spoilt=False):
    """A window on a section, which moves on by about so many pixels with each of ten frames."""
    image, rng = series_cases.read("cima/lesion1_He"), np.random.default_rng(seed)
    window, pixel = image.grid.window([200, 200], [360, 360]), image.grid.spacing[0]
    steps = rng.normal(pixels, pixels / 2, (9, 2)) * pixel
    maps = [partial(np.add, shift) for shift in np.cumsum([[0, 0], *steps], axis=0)]
    whole = series_cases.moved([image.array] * len(maps), image.grid, maps, 0.03, rng).series
    frames = [one[200:360, 200:360] for one in whole.frames]
    if spoilt:
        frames[4] = rng.permutation(frames[4].ravel()).reshape(window.shape)
    points = window.physical(rng.uniform(50, 110, (50, 2)))

    def error(map_points):  # from a frame to the next, as the first may not meet the last
        misses = [map_points(points, t, t + 1) - points + steps[t] for t in (0, 1, 2, 5, 6, 7, 8)]
        return np.linalg.norm(misses, axis=-1).mean() / pixel

    return register(error, Series(tuple(frames), window), preset, series=True)


def behind_a_disc(case, radius, seed):
    """The frames show the scene in a disc, the mask, and a still pattern around it."""
    grid, rng = case.series.grid, np.random.default_rng(seed)
    inside = np.linalg.norm(grid.points() - grid.center, axis=-1) < radius
    pattern = np.float32(2000 * rng.random(grid.shape))
    frames = tuple(np.where(inside, frame, pattern) for frame in case.series.frames)
    case = case._replace(series=Series(frames, grid), tissue=grid.points()[inside][::20])
    return known(case, "rigid-series", mask=Image(inside, grid))


def uniform_in_depth(seed):
    """Five equal slices, of which no frame tells its depth."""
    case = series_cases.jumping(series_cases.head_slice(), 6, degrees=0, seed=seed)
    frames = [np.repeat(frame[None, ::2, ::2], 5, axis=0) for frame in case.series.frames]

    def error(map_points):  # the least is that of a good match in the plane
        return max(np.ptp([map_points([[50, 60, 2]], 0, t)[0, 2] for t in range(6)]), 0.01)

    return register(error, frames, "rigid-series", series=True)


def jumping_series():
    head, runs = series_cases.head_slice(), []
    for seed in range(4):
        case = series_cases.jumping(head, 8, pixels=3.0 + 3 * seed, seed=seed)
        runs += [known(case, "rigid-series"), behind_a_disc(case, 25 + 12 * seed, seed)]
        runs += [drifting("rigid-series", seed, 4 + 6 * seed, spoilt) for spoilt in (False, True)]
    runs += map(uniform_in_depth, range(3))
    return [*runs, *(drifting("ascg-4d", seed, 8 + 6 * seed) for seed in range(3))]


def deforming_series():
    cases, (files, points), head = series_cases, popi_series(), series_cases.head_slice().array
    popi = register(
        lambda f: series_errors(f, points)[0], as_series(files), series=True, cyclic=True
    )
    livers = (cases.liver(subject) for subject in ("s18", "s19"))
    return [
        popi,
        *(register(error, series, "sliding-4d", series=True) for series, error in livers),
        *(known(cases.changing([head] * 12, "smooth", seed=n), "ascg-4d") for n in range(3)),
        known(cases.changing([head] * 6, "smooth"), "sliding-4d"),
        known(cases.changing(cases.inversion_recovery(), "shifts"), "contrast-series"),
    ]


def of_maps(*optimizers, chosen, **keys):
    runs = []
    for one in chosen:
        case, fixed, moving, mask = loaded(one.images)
        for name in optimizers:
            maps = one.maps(**keys, **({"Optimizer": name} if name else {}))
            runs.append(register(case.error, fixed, moving, maps, fixed_mask=mask))
    return runs


LINEAR_MAPS = [
    run("RIRE PD", "default rigid"),
    run("RIRE T2", "default rigid"),
    run("RIRE PD", "Par0043/Par0043rigid"),
    run("lung, masked", "Par0008/Parameters.Par0008.affine"),
]
SPLINE_MAPS = [
    run("POPI", "default B-spline"),
    run("POPI", "Par0020/Par0020bspline1"),
    run("liver s19 a", "default B-spline"),
    run("liver s19 b", "Par0019/Parameters_BSplineNCC"),
]
ALL_MAPS = LINEAR_MAPS + SPLINE_MAPS


def swap_maps(linear, *optimizers):
    def is_linear(one):
        return not any("Spline" in keys["Transform"][0] for keys in one.maps())

    return of_maps(*optimizers, chosen=[one for one in CORE + FURTHER if is_linear(one) == linear])


SUITES = {
    "poses": Suite(
        "26 rigid and 39 affine cases from any pose",
        lambda: [posed(k, n) for k, c in (("rigid", 26), ("affine", 39)) for n in range(c)],
        in_tolerances=True,
    ),
    "starts": Suite(
        "the search alone, on 78 cases with a partial view and an artefact",
        lambda: [started(n) for n in range(78)],
        in_tolerances=True,
    ),
    "contrasts": Suite(
        "20 rigid cases of a head in T1 and T2, with a partial view",
        lambda: [posed("rigid", 13 * n - FIRST % 13, [VIEWS[n % 4], "far"]) for n in range(20)],
        in_tolerances=True,
    ),
    "bends": Suite(
        "26 deformable cases from any pose",
        lambda: [posed("deformable", n) for n in range(26)],
        in_tolerances=True,
    ),
    "artefacts": Suite(
        "18 rigid, affine and deformable cases with an object, padding or hot pixels",
        lambda: [posed(list(PRESETS)[n // 3 % 3], n, ARTEFACTS[n % 3]) for n in range(18)],
        in_tolerances=True,
    ),
    "grids": Suite(
        "30 2D cases whose pixel sizes differ threefold, under three presets",
        lambda: [
            resampled(n, preset)
            for preset in ("mi-ml-rigid", "mi-bspline", "nesterov-bspline")
            for n in range(10)
        ],
        in_tolerances=True,
    ),
    "verdicts": Suite(
        "`assess` on 26 true maps, and on 52 that are five voxels off",
        lambda: [one for seed in range(26) for one in assessed(seed)],
        in_tolerances=True,
    ),
    "real": Suite(
        "14 real pairs of seven sets, with the default preset",
        lambda: [
            *real("mindboggle2d", count=3),
            *real("hippocampus", count=3),
            *real("acdc", count=3),
            *real("liver", count=2),
            *real("kidney"),
            *real("popi"),
            *real("lung-pair"),
        ],
    ),
    "brains": Suite(
        "the pair of brains in 3D, and 5 of slices",
        lambda: [*real("oasis3d"), *real("mindboggle2d", count=5)],
    ),
    "stains": Suite(
        "5 pairs of sections and 4 of hearts, with `multimodal`",
        lambda: [*(r for n in ("cima", "kidney", "acdc") for r in real(n, "multimodal", 4))],
    ),
    "sliding": Suite(
        "2 pairs of the liver and 4 sliding phantoms, with `sliding`",
        lambda: [*real("liver", "sliding", 2), *map(slid, range(4))],
    ),
    "thesis": Suite(
        "the thesis's 3 pairs on a dense field; the error is the cost that is left",
        lambda: [
            partial(elastic, *one) for one in (("hands", 1000), ("hnsp", 500), ("brain", 1000))
        ],
    ),
    "jumps": Suite(
        "22 series that jump or drift; some are masked, uniform in depth, or have a spoilt frame",
        jumping_series,
    ),
    "series": Suite("8 series that breathe, slide or change contrast", deforming_series),
    "maps, stock": Suite("8 elastix maps as they are", partial(of_maps, None, chosen=ALL_MAPS)),
    "maps, ASCG": Suite(
        "the 21 B-spline cases of `swap.py`, with ASCG",
        partial(swap_maps, False, "AdaptiveStochasticConjugateGradient"),
    ),
    "long runs": Suite(
        "4 B-spline maps with ASCG, and 2,000 iterations a level",
        partial(
            of_maps,
            "AdaptiveStochasticConjugateGradient",
            chosen=SPLINE_MAPS,
            MaximumNumberOfIterations=2000,
        ),
    ),
    "linear maps": Suite(
        "its 11 linear cases, with Nesterov's method and with Marquardt-Levenberg",
        partial(swap_maps, True, "Nesterov", "MarquardtLevenberg"),
    ),
    "B-spline maps": Suite(
        "2 B-spline maps, with Marquardt-Levenberg",
        partial(of_maps, "MarquardtLevenberg", chosen=SPLINE_MAPS[1:3]),
    ),
}


@cache
def runs_of(name):
    return SUITES[name].runs()
