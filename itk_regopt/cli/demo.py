"""Register a breathing phantom with known motion, and save a picture and a report."""

import argparse

from itk_regopt.io.files import prepare_output_folder
from itk_regopt.report.demo import run_demo
from itk_regopt.run.names import REPORT


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-out", "--out", default="itk-regopt-demo", metavar="DIR", help="default: %(default)s"
    )


def run(arguments: argparse.Namespace) -> int:
    folder = prepare_output_folder(arguments.out)
    picture, report = folder / "demo.png", folder / REPORT
    print("Finding the 4D motion of a breathing phantom ...", flush=True)
    before, after, seconds = run_demo(picture, report)
    print(f"Mean landmark error before: {before:.2f} mm")
    print(f"Mean landmark error after:  {after:.2f} mm (found in {seconds:.1f} s)")
    print(f"Picture: {picture}\nReport:  {report}")
    return 0
