"""`imsolve deblur`."""

from __future__ import annotations

import argparse

from ..deblurring.command import deblur_file
from ..deblurring.settings import DeblurOptions, DeblurSettings
from .stated import checked_flags


def run(parsed: argparse.Namespace) -> None:
    deblur_file(
        parsed.image, parsed.out, checked_flags(DeblurSettings, parsed), checked_flags(DeblurOptions, parsed)
    )
