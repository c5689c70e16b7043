"""`imsolve sweep`: one slice under several values of an option, on one sheet."""

from __future__ import annotations

import argparse
import math

from ..base.option import number_or_word
from ..base.warning_log import WarningLog
from ..ct.request import make_request
from ..ct.tools.sweep import sweep
from .stated import stated_options


def run(options: argparse.Namespace) -> None:
    lists = {"tv": options.weights, "centre": options.centres}
    lists |= {name: [_number(name, word) for word in words] for name, *words in options.vary or ()}
    lists = {name: values for name, values in lists.items() if values}
    varied = [name for name, values in lists.items() if len(values) > 1] or list(lists)[:1]
    if len(varied) != 1:
        raise ValueError(
            "give several values for one option, either as --tilt 0 0.5 1 or as --vary STEP.PARAMETER 1 2 3"
        )
    fixed = {name: values[0] for name, values in lists.items() if name != varied[0]}
    request = make_request(options.scan, stated_options(options) | fixed)
    log = WarningLog()
    with log.collecting():
        sweep(request, varied[0], lists[varied[0]], options.out)
    if request.run_options.strict:
        log.check_strict(options.out)


def _number(name: str, word: str) -> float:
    value = number_or_word(word)
    if isinstance(value, str) or not math.isfinite(value):
        raise ValueError(f"the values of {name} must be numbers, not {word!r}")
    return value
