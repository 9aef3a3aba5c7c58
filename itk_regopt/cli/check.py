"""Say, without images, where each stage of these maps would run, and why."""

import argparse

from itk_regopt.errors import InputError
from itk_regopt.settings.planning import routes_without_images


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("maps", nargs="+", metavar="MAP", help="presets or parameter files")
    parser.add_argument(
        "--dimension",
        type=int,
        choices=(2, 3, 4),
        help="the images' axes, time included (default: what the map says or suits)",
    )
    parser.add_argument("--optimizer", metavar="NAME", help="replaces each map's Optimizer")


def run(arguments: argparse.Namespace) -> int:
    overrides, code = {"Optimizer": arguments.optimizer} if arguments.optimizer else {}, 0
    for name in arguments.maps:
        print(name)
        try:
            found = routes_without_images(name, overrides, arguments.dimension)
        except InputError as error:
            print(f"  Refused. {error}")
            code = 2
            continue
        for one in found:
            print(f"  {one}")
            for line in (*one.notes, *(f"Warning: {doubt}" for doubt in one.doubts)):
                print(f"    {line}")
    return code
