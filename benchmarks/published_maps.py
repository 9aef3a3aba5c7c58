"""Published parameter files, unchanged, on our engine and in stock elastix.

Both sides get the same images and `itk.ParameterObject`, and make the result image where the map
asks for it. Errors are means over landmarks, in mm. POPI is a coarse copy, so its errors cannot be
compared with published ones.
"""

import re
import warnings
from collections import Counter
from pathlib import Path

import itk
import numpy as np
from common import Case, lung_pair, path, popi_pair, row, table, through, timed
from peers import elastix_points, read

import itk_regopt
from itk_regopt.api.registration import as_initial
from itk_regopt.settings.planning import routes_without_images


def rire(other):
    """T1 to PD or T2, judged at 200 points of the head."""
    mask = itk.imread(path("rire/T1_head_mask.mha"))
    voxels = np.random.default_rng(0).choice(np.argwhere(itk.array_from_image(mask)), 200)
    points = np.array([mask.TransformIndexToPhysicalPoint(v[::-1].tolist()) for v in voxels])
    itk.ParameterObject.New()  # ITK's reader crashes if elastix loads between two of its calls
    (gold,) = itk.transformread(path(f"rire/gold_T1_to_{other}.tfm"))
    images = (path(f"rire/mr_{name}_rectified.mha") for name in ("T1", other))
    return Case(*images, points, through(gold)(points), (path("rire/T1_head_mask.mha"), None))


CASES = {
    "POPI": popi_pair,
    "lung": lung_pair,
    "RIRE PD": lambda: rire("PD"),
    "RIRE T2": lambda: rire("T2"),
}
RUNS = [
    ("RIRE PD", "default/Parameters_Rigid.txt"),
    ("RIRE T2", "Par0035/Par0035.RIRE.MI.ri.ASGD.txt"),
    ("lung", "Par0062/Parameters_Translation.txt"),
    ("lung", "Par0008/Parameters.Par0008.affine.txt"),
    ("lung", "Par0051/Par0051similarity.txt"),
    ("lung", "Par0035/Par0035.SPREAD.NMI.af.0.txt"),
    ("lung", "Par0035/Par0035.SPREAD.MSD.af.0.txt", "Par0035/Par0035.SPREAD.MI.bs.1.FASGD.txt"),
    ("POPI", "default/Parameters_BSpline.txt"),
    ("POPI", "Par0007/Parameters.MI.Coarse.Bspline_tuned.txt"),
    ("POPI", "Par0020/Par0020bspline1.txt"),
    ("POPI", "Par0026/Par0026bspline.txt"),
    ("POPI", "Par0032/Par0032_bsplines.txt"),
    ("POPI", "Par0042/Par0042bspline.txt"),
]


def count_routes():
    """Where each published file would run, and why not on the engine."""
    files = sorted(p for p in Path(path("elastix-maps")).rglob("*") if p.is_file())
    places = Counter()
    for file in files:
        try:
            (one,) = routes_without_images(file, {})
            places["engine" if one.stage else f"stock elastix: {one.reason}"] += 1
        except itk_regopt.InputError as error:
            places["refused: " + re.sub(r"\. .*", ".", str(error))] += 1
    table(f"Where the {len(files)} published files run", "Files", "Place")
    for place, count in places.most_common():
        row(count, place)


def arguments(case, files):
    parameters = itk.ParameterObject.New()
    for file in files:
        parameters.AddParameterFile(path(f"elastix-maps/{file}"))
    masks = {"fixed_mask": read(case.masks[0], itk.UC)} if case.masks[0] else {}
    return (read(case.fixed), read(case.moving)), {"parameter_object": parameters, **masks}


def in_stock(case, files):
    """The error and the seconds."""
    images, options = arguments(case, files)
    method = itk.ElastixRegistrationMethod.New(*images, **options)
    _, seconds = timed(method.Update)
    return case.error(elastix_points(method)), seconds


def on_engine(case, files, warm=True):
    """The error and the seconds."""
    images, options = arguments(case, files)
    (_, found), seconds = timed(
        lambda: itk_regopt.elastix_registration_method(*images, **options), warm=warm
    )
    return case.error(as_initial(found).transform.map_points), seconds


def main():
    warnings.simplefilter("ignore", itk_regopt.RegistrationWarning)  # of intermediate output
    count_routes()
    columns = "Error", "Stock's", "Ratio", "Seconds", "Stock's", "Ratio"
    table("Published files on both sides", "Case", "Files", *columns)
    ratios = []
    for name, *files in RUNS:
        case = CASES[name]()
        ours, stock = np.array(on_engine(case, files)), np.array(in_stock(case, files))
        ratios.append(ours / stock)
        cells = np.c_[ours, stock, ratios[-1]].ravel()
        row(name, " + ".join(Path(file).stem for file in files), *cells)
    errors, times = np.transpose(ratios)
    print(f"\nLargest ratio of errors: {errors.max():.2f} (the goal is at most 1.10).")
    print(f"Median ratio of times: {np.median(times):.2f} (the goal is at most 0.25).")


if __name__ == "__main__":
    main()
