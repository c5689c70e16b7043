"""Turn parsed flags into the options of a request."""

from __future__ import annotations

import argparse
import ast
import contextlib
import importlib
import sys
from pathlib import Path
from typing import Any, TypeVar

from ..base.option import Declared
from ..ct.settings import ALL_OPTIONS

Values = TypeVar("Values", bound=Declared)


def checked_flags(kind: type[Values], parsed: argparse.Namespace) -> Values:
    """Return the flags that the user gave, of those that this class declares."""
    given = {name: value for name, value in vars(parsed).items() if value is not None and value is not False}
    options = kind.options()
    return kind.among(
        {name: options[name].kind.check(given[name], name) for name in given.keys() & options.keys()}
    )


def stated_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the options that the user gave. A flag that is left out must not override a file of settings."""
    stated = {}
    for name, value in vars(parsed).items():
        option = ALL_OPTIONS.get(name)
        is_left_out = value is None or (
            value is False and option and option.kind.parsing == {"action": "store_true"}
        )
        if (option or name in ("geometry", "settings")) and not is_left_out:
            stated[name] = value
    if "steps" in stated:
        stated["steps"] = [_step(*words) for words in stated["steps"]]
    return stated


def users_object(place: str) -> Any:
    """Run the user's own module, and return what `FILE.py:NAME` or `MODULE:NAME` names in it."""
    module_name, _, name = place.rpartition(":")
    if not module_name:
        raise ValueError(f"{place!r} must be FILE.py:NAME, or MODULE:NAME")
    folder = Path()
    if module_name.endswith(".py"):
        if not Path(module_name).is_file():
            raise FileNotFoundError(f"{module_name}: there is no such file")
        folder, module_name = Path(module_name).parent, Path(module_name).stem
    sys.path.insert(0, str(folder.resolve()))
    module = importlib.import_module(module_name)
    if not hasattr(module, name):
        raise ValueError(f"{module.__file__} defines no {name!r}")
    return getattr(module, name)


def _step(place: str, *assignments: str) -> Any:
    parameters: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"after --step {place} come its parameters as NAME=VALUE, not {assignment!r}")
        parameters[name] = text
        with contextlib.suppress(ValueError, SyntaxError):  # What is no number or list stays text.
            parameters[name] = ast.literal_eval(text)
    return users_object(place)(**parameters)
