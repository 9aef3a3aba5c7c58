"""Apply a saved transform to an image, labels or points. It takes transformix's flags."""

import argparse
from pathlib import Path

from itk_regopt import __version__
from itk_regopt.cli.options import add_stock_options
from itk_regopt.errors import InputError
from itk_regopt.io.files import prepare_output_folder
from itk_regopt.run.folder import Log
from itk_regopt.run.running import threads_of
from itk_regopt.run.transformix import Request, apply

_LOG = "transformix.log"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-tp",
        "--transform",
        required=True,
        metavar="FILE",
        help="a TransformParameters, .tfm or .h5 file, or the output folder of a run",
    )
    add("-out", "--out", required=True, metavar="DIR", help="the output folder")
    add("-in", "--image", metavar="IMAGE", help="an image of the moving space; it gives result.*")
    add(
        "-def",
        "--points",
        metavar="FILE",
        help='points of the fixed space, or "all" for deformationField.*',
    )
    add("-jac", choices=["all"], help="write the Jacobian determinant as spatialJacobian.*")
    add("-jacmat", choices=["all"], help="write the Jacobian matrix as fullSpatialJacobian.*")
    add("--labels", action="store_true", help="keep the image's exact values and pixel type")
    add("--inverse", action="store_true", help="the other way: fixed and moving change places")
    add("--like", metavar="IMAGE", help="the output grid; default: the one that the file names")
    add("--format", metavar="SUFFIX", help="such as nii.gz; default: the file's ResultImageFormat")
    add("-threads", "--threads", type=int, metavar="N", help="default: all cores")
    add("--quiet", action="store_true", help="print nothing")
    add_stock_options(parser, "transformix")


def run(arguments: argparse.Namespace) -> int:
    a = arguments
    if not (a.image or a.points or a.jac or a.jacmat):
        raise InputError("Nothing is asked for. Give -in, -def, -jac or -jacmat.")
    if a.labels and not a.image:
        raise InputError("--labels serves -in. Give the label image.")
    field = a.points == "all"
    request = Request(
        Path(a.transform),
        image=a.image,
        points=None if field else a.points,
        field=field,
        determinant=bool(a.jac),
        jacobian=bool(a.jacmat),
        labels=a.labels,
        inverse=a.inverse,
        like=a.like,
        suffix=a.format,
    )
    folder = prepare_output_folder(a.out)
    log = Log(a.loglevel, not a.quiet, folder / _LOG)
    log.add(f"itk-regopt {__version__}")
    with threads_of(a.threads):
        apply(request, folder, log)
    log.save()
    return 0
