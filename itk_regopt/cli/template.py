"""Find the mean image of several subjects, and each one's map to it."""

import argparse

from itk_regopt.api.template import build_template
from itk_regopt.cli.options import add_run_options, run_options
from itk_regopt.io.files import prepare_output_folder, protect_inputs
from itk_regopt.run.names import SUBJECT, TEMPLATE
from itk_regopt.settings.presets import FOR_PAIRS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("subjects", nargs="+", metavar="IMAGE", help="files or DICOM folders, numbered as typed")
    add(
        "-p",
        action="append",
        metavar="PRESET",
        help=f"how a subject is registered to the mean; default: {FOR_PAIRS}",
    )
    add("--masks", nargs="+", metavar="IMAGE", help="one for each subject")
    add_run_options(parser)


def run(arguments: argparse.Namespace) -> int:
    a, options, folder = arguments, run_options(arguments), prepare_output_folder(arguments.out)
    protect_inputs([*a.subjects, *(a.masks or ())], [folder / TEMPLATE])
    template = build_template(a.subjects, a.p or FOR_PAIRS, masks=a.masks, **options)
    template.save(folder)
    print(f"Wrote {folder / TEMPLATE}, and a map for each subject:")
    for number, (file, result) in enumerate(zip(a.subjects, template.results, strict=True)):
        print(f"  {SUBJECT.format(number)}: '{file}'. {result.quality}")
    return 0
