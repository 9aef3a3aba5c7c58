"""Write programs named elastix and transformix, for tools that call those."""

import argparse
import os
import shlex
import sys

from itk_regopt.errors import InputError
from itk_regopt.io.files import prepare_output_folder, read_bytes, write_text

_COMMANDS = {"elastix": "register", "transformix": "apply"}
_MARK = "Written by itk-regopt launchers."
# A caller such as 3D Slicer sets these for a Python of its own.
_VARIABLES = "PYTHONHOME", "PYTHONPATH", "PYTHONNOUSERSITE", "LD_LIBRARY_PATH", "ITK_AUTOLOAD_PATH"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="put it on the PATH, or name it to the tool")


def _shell_script(command: str) -> str:
    settings = (
        f"export {name}={shlex.quote(os.environ[name])}" if name in os.environ else f"unset {name}"
        for name in _VARIABLES
    )
    call = f'exec {shlex.quote(sys.executable)} -P -m itk_regopt {command} "$@"'
    return "\n".join(["#!/bin/sh", f"# {_MARK}", *settings, call, ""])


def _batch_file(command: str) -> str:
    settings = (f'set "{name}={os.environ.get(name, "")}"' for name in _VARIABLES)
    call = f'"{sys.executable}" -P -m itk_regopt {command} %*'
    return "\n".join(["@echo off", f"rem {_MARK}", "setlocal", *settings, call, ""])


def run(arguments: argparse.Namespace) -> int:
    folder = prepare_output_folder(arguments.folder)
    suffix, script = (".cmd", _batch_file) if sys.platform == "win32" else ("", _shell_script)
    programs = {folder / f"{name}{suffix}": script(command) for name, command in _COMMANDS.items()}
    for path in programs:
        if path.exists() and _MARK.encode() not in read_bytes(path, 200):
            raise InputError(f"'{path}' is another program. Choose a folder without it.")
    for path, text in programs.items():
        write_text(path, text)
        path.chmod(0o755)
        print(f"Wrote {path}")
    return 0
