"""Maps that others wrote, each with images that it suits."""

from functools import cache, partial
from typing import NamedTuple

import itk
from common import lung_pair, named_pair, path, popi_pair
from peers import as_words, correlation_bspline, elastix_map
from published_maps import rire

import itk_regopt


def liver(subject, breath):
    return named_pair(f"liver/{subject}_exhale", f"liver/{subject}_inhale_{breath}")


def unmasked(case):
    return case()._replace(masks=(None, None))


IMAGES = {
    "POPI": popi_pair,
    "lung": partial(unmasked, lung_pair),
    "lung, masked": lung_pair,
    **{f"liver {s} {b}": partial(liver, s, b) for s in ("s18", "s19") for b in "ab"},
    "RIRE PD": partial(rire, "PD"),
    "RIRE T2": partial(rire, "T2"),
}
OWN_MAPS = {
    "default rigid": lambda: elastix_map("rigid"),
    "default affine": lambda: elastix_map("affine"),
    "default B-spline": lambda: elastix_map("bspline", 3, 20.0),
    "the same on mean squares": lambda: elastix_map(
        "bspline", 3, 20.0, Metric=["AdvancedMeanSquares", "TransformBendingEnergyPenalty"]
    ),
    "tuned correlation": lambda: correlation_bspline(3, 20.0),
}


@cache
def loaded(name):
    """The case, its two images and its fixed mask."""
    case = IMAGES[name]()
    mask = case.masks[0] and itk.imread(case.masks[0], itk.UC)
    return case, itk.imread(case.fixed, itk.F), itk.imread(case.moving, itk.F), mask


class Run(NamedTuple):
    images: str
    names: tuple

    def maps(self, **keys):
        """The maps with these keys replaced. No side makes an image."""
        given = (
            OWN_MAPS[name]()
            if name in OWN_MAPS
            else itk_regopt.parameter_map(path(f"elastix-maps/{name}.txt"))
            for name in self.names
        )
        return [one | as_words(WriteResultImage="false", **keys) for one in given]

    def __str__(self):
        return f"{self.images}: " + " + ".join(name.rpartition("/")[2] for name in self.names)


def run(images, *names):
    return Run(images, names)


CORE = [
    *(
        run(images, "default affine", "default B-spline")
        for images in ("POPI", "lung", "liver s18 a", "liver s19 a")
    ),
    run("POPI", "tuned correlation"),
]
FURTHER = [
    run("RIRE PD", "default rigid"),
    run("RIRE T2", "Par0035/Par0035.RIRE.MI.ri.ASGD"),
    run("lung, masked", "Par0008/Parameters.Par0008.affine"),
    run("lung, masked", "Par0051/Par0051similarity"),
    run("lung, masked", "Par0035/Par0035.SPREAD.MSD.af.0", "Par0035/Par0035.SPREAD.MI.bs.1.FASGD"),
    run("POPI", "default/Parameters_BSpline"),
    run("POPI", "Par0020/Par0020bspline1"),
    run("POPI", "Par0032/Par0032_bsplines"),
    run("POPI", "Par0007/Parameters.MI.Coarse.Bspline_tuned"),
    run("liver s18 b", "Par0039/par_pairwise/par_real_data/par_pairwise_DCE-ABDOMEN"),
    run("liver s18 b", "default affine", "the same on mean squares"),
    run("liver s19 b", "Par0019/Parameters_BSplineNCC"),
    run("liver s19 b", "Par0047/Par0047Pairwise"),
    run("POPI", "Par0026/Par0026bspline"),
    run("POPI", "Par0042/Par0042bspline"),
    run("lung, masked", "Par0062/Parameters_Translation"),
    run("lung, masked", "Par0035/Par0035.SPREAD.NMI.af.0"),
    run("lung", "default rigid"),
    run("lung, masked", "Par0008/Parameters.Par0008.affine", "Par0008/Parameters.Par0008.elastic"),
    run("lung", "Par0052/Elastix_Params_Affine", "Par0028/Bsplines_parameter-file"),
    run("RIRE T2", "Par0032/Par0032_rigid"),
    run("RIRE T2", "default rigid"),
    run("RIRE PD", "Par0043/Par0043rigid"),
    run("liver s19 a", "Par0027/Parameters0027_Spline_T1"),
    run("liver s18 a", "Par0060/Affine", "Par0060/Bspline"),
    run("liver s18 b", "Par0010/Par0010bspline"),
    run("liver s19 b", "Par0019/Parameters_RigidAMS"),
]
