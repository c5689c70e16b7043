"""`imsolve ct`."""

from __future__ import annotations

import argparse
import glob
from pathlib import Path

from ..ct.execute.runner import run_request
from ..ct.request import make_request
from ..ct.tools.batch.names import NAME_FIELD
from ..ct.tools.batch.running import run_batch
from .stated import stated_options


def run(options: argparse.Namespace) -> None:
    scans = [scan for word in (options.scan, *options.more) for scan in _expanded(word)]
    if len(scans) > 1 or NAME_FIELD in str(options.out):
        run_batch(scans, options.out, stated_options(options), options.series)
    elif options.series:
        raise ValueError(f"--series is for several scans, and an --out that holds {NAME_FIELD}")
    else:
        run_request(make_request(scans[0], stated_options(options)), options.out)


def _expanded(word: Path) -> list[Path]:
    """Return the files that a word like scans/* stands for, since the shells of Windows leave that to us."""
    return [word] if word.exists() else sorted(map(Path, glob.glob(str(word)))) or [word]
