"""Turn the declared options into flags. Nothing heavy is imported here."""

from __future__ import annotations

import argparse
import os
from collections.abc import Mapping, Sequence
from typing import Any

from ..base.option import MemoryOptions, Option, flag_of, number_or_word
from ..ct.settings import ALL_OPTIONS, CorrectionSettings, ImageSettings, MethodSettings, PartSettings
from ..scans.metadata import GEOMETRY_KEYS

_GROUPS: dict[str, Mapping[str, Option]] = {
    "the image": ImageSettings.options() | PartSettings.options(),
    "the reconstruction": MethodSettings.options(),
    "imperfect scans": CorrectionSettings.options(),
}


def add_flags(group: Any, declared: Mapping[str, Option], without: Sequence[str] = ()) -> None:
    for name, option in declared.items():
        if option.help and name not in without:
            shown = {} if option.metavar is None else {"metavar": option.metavar}
            flags = option.flags or (flag_of(name, option),)
            group.add_argument(*flags, dest=name, help=option.help, **shown, **option.kind.parsing)


def add_scan_flags(parser: argparse.ArgumentParser, without: Sequence[str] = ()) -> None:
    group = parser.add_argument_group(
        "the scan", "These override --geometry, which overrides the scan's file."
    )
    group.add_argument(
        "--geometry",
        metavar="FILE.toml",
        help="what the scan's file lacks; or a geometry that ships: htc2022, neutron, walnut, walnut_cone",
    )
    add_flags(group, GEOMETRY_KEYS | MemoryOptions.options(), without)


def add_plan_flags(parser: argparse.ArgumentParser, without: Sequence[str] = ()) -> None:
    """Add all the flags that decide an image."""
    parser.add_argument(
        "--settings",
        metavar="FILE.toml",
        help="any options under their Python names, or an earlier run's .json; flags override them",
    )
    add_scan_flags(parser, without)
    for title, declared in _GROUPS.items():
        add_flags(parser.add_argument_group(title), declared, without)


class SweepParser(argparse.ArgumentParser):
    """Takes `--tilt 0 1 2` for `--vary tilt 0 1 2`. A flag with one value may still precede the scan."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = list(args)
        numeric = {flag_of(name, option) for name, option in ALL_OPTIONS.items() if option.kind.is_numeric}
        for place in reversed(range(len(words))):
            following = words[place + 1 : place + 3]
            are_values = [
                isinstance(number_or_word(word), float) and not os.path.exists(word) for word in following
            ]
            if words[place] in numeric - {"--tv", "--centre"} and are_values == [True, True]:
                words[place : place + 1] = "--vary", words[place][2:]
        return super().parse_known_args(words, namespace)
