"""The options by which labels and rigid masks guide a pair."""

import argparse
from typing import Any

from itk_regopt.errors import InputError
from itk_regopt.io.selection import selected


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("guidance").add_argument
    text = "structures that pull their partners onto them; or a probability map for each"
    add("--fixed-labels", nargs="+", metavar="FILE", help=text)
    add("--moving-labels", nargs="+", metavar="FILE", help="their partners, by name or number")
    add("--label-structure", action="extend", nargs="+", metavar="NAME", help="only these guide")
    add("--fixed-rigid-mask", metavar="FILE", help="regions, such as bones, that stay rigid")
    add("--moving-rigid-mask", metavar="FILE", help="the same, drawn on the moving image")
    add(
        "--rigid-structure", action="extend", nargs="+", metavar="NAME", help="only these are rigid"
    )
    add_axes_option(parser, "moving image's")


def add_axes_option(parser: argparse.ArgumentParser, whose: str) -> None:
    text = f"the only axes to move along: letters of xyz, or of ijk for the {whose} own"
    parser.add_argument("--axes", metavar="LETTERS", help=text)


def files_of(arguments: argparse.Namespace) -> tuple[list[Any], list[Any]]:
    """The fixed and the moving labels, and the rigid masks, with the structures chosen in them."""
    a = arguments
    labels = [own[0] if own and not own[1:] else own for own in (a.fixed_labels, a.moving_labels)]
    rigid = [a.fixed_rigid_mask, a.moving_rigid_mask]
    for flag, names, files in (
        ("label", a.label_structure, labels),
        ("rigid", a.rigid_structure, rigid),
    ):
        if names and not any(files):
            raise InputError(f"--{flag}-structure chooses in a file of structures. Give that too.")
    return (
        [selected(one, structures=a.label_structure) for one in labels],
        [selected(one, structures=a.rigid_structure) for one in rigid],
    )
