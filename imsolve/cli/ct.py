"""`imsolve ct`."""

from __future__ import annotations

import argparse

from ..jobs.request import make_request
from ..jobs.runner import run_request
from .stated import stated_options


def run(options: argparse.Namespace) -> None:
    run_request(make_request(options.scan, stated_options(options)), options.out)
