"""Print the folder to add to 3D Slicer's module paths."""

import argparse

from itk_regopt.settings.presets import FOLDER


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> int:
    print(FOLDER.parent / "wrapping" / "slicer")
    return 0
