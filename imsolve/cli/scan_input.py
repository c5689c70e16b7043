"""From the command line's words to a scan."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..scans.reading import read_scan


def is_scan(path: Path, options: argparse.Namespace) -> bool:
    return path.suffix == ".mat"


def prepared_scan(path: Path, options: argparse.Namespace) -> Any:
    return read_scan(path)
