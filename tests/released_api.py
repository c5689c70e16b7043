"""What a release offers, as JSON. `python tests/released_api.py >
tests/released/api-VERSION.json` keeps it.
"""

import dataclasses
import importlib
import inspect
import json

from imsolve.cli.main import build_parser

PACKAGES = ("", ".operators", ".priors", ".solvers", ".scans", ".data", ".losses")


def parameters(function):
    return [
        [part.name, part.kind.name, None if part.default is part.empty else repr(part.default)]
        for part in inspect.signature(function).parameters.values()
    ]


def described(value):
    members = {}
    for kind in reversed(value.__mro__) if isinstance(value, type) else ():
        for name in vars(kind) if kind.__module__.startswith("imsolve") else ():
            member = getattr(value, name, None)
            if not name.startswith("_"):
                members[name] = parameters(member) if callable(member) and inspect.isroutine(member) else None
    if dataclasses.is_dataclass(value):
        members |= {field.name: None for field in dataclasses.fields(value)}
    return {"parameters": parameters(value), "members": members}


def names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module("imsolve" + package)
        found |= {
            f"imsolve{package}.{name}": described(getattr(module, name))
            for name in getattr(module, "__all__", ())
        }
    return found


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": [
            action.dest,
            action.nargs,
            action.required,
            repr(action.default),
            list(action.choices or ()),
        ]
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (names() | flags()).items())
    print("{\n" + ",\n".join(entries) + "\n}")
