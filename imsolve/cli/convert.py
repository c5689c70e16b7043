"""`imsolve convert`: a finished volume in another format, type or size."""

from __future__ import annotations

import argparse

from ..base.notices import telling
from ..base.warning_log import WarningLog
from ..ct.settings import Conversion
from ..ct.tools.convert import convert
from .stated import checked_flags


def run(options: argparse.Namespace) -> None:
    log = WarningLog()
    with telling(not options.quiet), log.collecting():
        convert(options.volume, options.out, checked_flags(Conversion, options), options.overwrite)
    if options.strict:
        log.check_strict(options.out)
