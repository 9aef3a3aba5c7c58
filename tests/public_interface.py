"""What programs may rely on. For a release: `python tests/public_interface.py OUT.txt`."""

import argparse
import inspect
import re
import sys
from importlib import import_module
from pathlib import Path

import itk

import itk_regopt
from itk_regopt import cli, optimizers, v4

REQUIRED = " is required"
MODULES = ["itk_regopt", "itk_regopt.optimizers", "itk_regopt.report", "itk_regopt.v4"]


def _arguments(name, function):
    """Each argument with its default, and with its place if it can be given by position."""
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}: {one.name}"
        if one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"{name}: {one.name} at {place}"
        if one.default is not one.empty:
            yield f"{name}: {one.name} = {one.default!r}"
        elif one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL):
            yield f"{name}: {one.name}{REQUIRED}"


def _members(name, kind):
    """ITK's methods take their arguments by position, so only their names count."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("itk_regopt")]
    names = {m for base in ours for m in (*vars(base), *vars(base).get("__annotations__", ()))}
    for member in (m for m in names if not m.startswith("_")):
        yield f"{name}.{member}"
        if hasattr(value := getattr(kind, member, None), "__code__") and ".v4." not in name:
            yield from _arguments(f"{name}.{member}", value)


def _names():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            yield full
            if inspect.isclass(value):
                yield from _members(full, value)
            elif callable(value):
                yield from _arguments(full, value)
    yield from (f"itk.{name}" for name in v4.__all__ if getattr(itk, name) is getattr(v4, name))
    for method, entry in optimizers.METHODS.items():
        yield from (f"option {name} of {method}" for name in entry.options)


def _flags():
    for command in cli.COMMANDS:
        yield f"itk-regopt {command}"
        parser = argparse.ArgumentParser()
        import_module(f"itk_regopt.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield (fact := f"itk-regopt {command}: {flag}")
                yield from (f"{fact} {one}" for one in action.choices or ())
                if action.required:
                    yield fact + REQUIRED


def _keys(page):
    """The keys that the engine reads, and the components that it has."""
    for first, second in re.findall(r"^\| (?:\*\*)?`(\w+)`[^|]*\|([^|]*)\|", page, re.M):
        yield f"key {first}"
        yield from (f"key {first} {value}" for value in re.findall(r"`([\w-]+)`", second))


def interface(root):
    presets = (f"preset {name}" for name in itk_regopt.preset_names())
    return {*_names(), *_flags(), *presets, *_keys((root / "docs/keys.md").read_text("utf-8"))}


if __name__ == "__main__":
    facts = sorted(interface(Path(itk_regopt.__file__).parents[1]))
    Path(sys.argv[1]).write_text("\n".join(facts) + "\n", "utf-8")
