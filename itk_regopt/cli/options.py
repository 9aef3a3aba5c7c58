"""The options that every registering command shares."""

import argparse
from collections.abc import Iterable
from typing import Any

from itk_regopt import __version__
from itk_regopt.errors import InputError
from itk_regopt.run.names import LOG_LEVELS


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """Add `-out`, and the options that `run_options` reads."""
    parser.add_argument("-out", "--out", required=True, metavar="DIR", help="the output folder")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help='override a key of the preset, as in --set "MaximumNumberOfIterations=50 100 200"',
    )
    parser.add_argument("--seed", type=int, help="replaces the preset's RandomSeed")
    parser.add_argument("-threads", "--threads", type=int, metavar="N", help="default: all cores")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_stock_options(parser: argparse.ArgumentParser, program: str) -> None:
    """The options that elastix and transformix share. Their callers ask for a version."""
    add = parser.add_argument
    add("-loglevel", "--loglevel", choices=LOG_LEVELS, default="info")
    add("-priority", help=f"as in {program} on Linux and macOS, it has no effect")
    add("--version", action="version", version=f"{program} version: itk-regopt {__version__}")


def add_series_options(parser: argparse.ArgumentParser) -> None:
    """Add `--fixed-series` and `--moving-series`."""
    for side in ("fixed", "moving"):
        text = "in a DICOM folder: its number, UID or description"
        parser.add_argument(f"--{side}-series", metavar="S", help=text)


def parse_overrides(assignments: Iterable[str]) -> dict[str, list[str]]:
    """Overrides from KEY=VALUE texts; spaces part a key's values."""
    overrides = {}
    for assignment in assignments:
        key, equals, values = assignment.partition("=")
        if not equals:
            raise InputError(f"'{assignment}' is no override. Write it as KEY=VALUE.")
        overrides[key.strip()] = [word.strip('"') for word in values.split()] or [""]
    return overrides


def run_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `register` and `register_sequence` that these options give."""
    return {
        "overrides": parse_overrides(arguments.set),
        "seed": arguments.seed,
        "threads": arguments.threads,
        "progress": not arguments.quiet,
    }
