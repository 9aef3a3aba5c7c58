"""The commands: parsing and printing only.

A command is a module here with `add_arguments(parser)` and `run(arguments) -> exit code`.
"""

import argparse
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from itertools import pairwise
from typing import Any

from itk_regopt import __version__
from itk_regopt.errors import InputError, RegistrationError, RegistrationWarning, suggestion

COMMANDS = {
    "demo": "register a breathing phantom with known motion, and save a picture",
    "register": "register two images; takes elastix's flags, and is the default command",
    "apply": "apply a saved transform to an image, labels or points; takes transformix's flags",
    "motion": "find the 4D motion model of a series",
    "template": "find the mean image of several subjects, and each one's map to it",
    "track": "carry points, labels or a mesh through a motion model",
    "export": "write images, fields and transforms of a motion model",
    "assess": "check a registration that any program made",
    "evaluate": "measure the landmark error of a result",
    "compare": "run several optimizers on one pair or series",
    "batch": "run the pairs, series and templates of a manifest",
    "check": "say where each stage of a parameter map would run, and why",
    "info": "print what would be read from a file or a folder",
    "launchers": "write programs named elastix and transformix that call this one",
    "presets": "list, explain and copy the presets",
    "slicer": "print the folder of the module for 3D Slicer",
}
INTERRUPTED = 130


def _overview() -> str:
    lines = [f"  {name:11}{text}" for name, text in COMMANDS.items()]
    usage = "usage: itk-regopt COMMAND [options]\n       itk-regopt -f F -m M [-p MAP] -out DIR\n"
    return "\n".join([usage, *lines, "\n`itk-regopt COMMAND --help` lists a command's options."])


def _dispatch(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help", "--version"):
        print(f"itk-regopt {__version__}" if words == ["--version"] else _overview())
        return 0 if words else 2
    name = "register" if words[0].startswith("-") else words.pop(0)
    if name not in COMMANDS:
        hint = suggestion(name, COMMANDS) or " `itk-regopt --help` lists them."
        raise InputError(f"There is no command '{name}'.{hint}")
    module = import_module(f"{__name__}.{name}")
    parser = argparse.ArgumentParser(
        f"itk-regopt {name}", description=module.__doc__, allow_abbrev=False
    )
    module.add_arguments(parser)
    return int(module.run(parser.parse_args(words)))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"itk-regopt: warning: {message}", file=sys.stderr)


def command() -> int:
    """`main`, for a process of its own: that need not look for garbage as often, or at its end."""
    gc.set_threshold(200_000)
    if images := [word for flag, word in pairwise(sys.argv) if flag in ("-f", "-m", "-in")]:
        import_module("itk_regopt.io.nifti").read_ahead(images)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake ends in a message and a non-zero code, not a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that cannot be shown must not end a run
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", RegistrationWarning)
        warnings.filterwarnings("ignore", "builtin type .* has no __module__", DeprecationWarning)
        warnings.showwarning = _show_warning
        try:
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
        except (InputError, RegistrationError, OSError, MemoryError) as error:
            print(f"itk-regopt: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            print("itk-regopt: interrupted.", file=sys.stderr)
            return INTERRUPTED
