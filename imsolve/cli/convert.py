"""`imsolve convert`: a finished volume in another format, type or size."""

from __future__ import annotations

import argparse

from ..base.warning_log import WarningLog
from ..ct.settings import CONVERT, OUTPUT
from ..ct.tools.convert import convert


def run(options: argparse.Namespace) -> None:
    checked = {
        name: option.kind.check(value, name)
        for name, option in (CONVERT | OUTPUT).items()
        if (value := getattr(options, name)) is not None and value is not False
    }
    stated = {name: value for name, value in checked.items() if value is not None}
    log = WarningLog()
    log.add(
        convert(options.volume, options.out, stated, (lambda line: None) if options.quiet else print), None
    )
    if options.strict:
        log.check_strict(options.out)
