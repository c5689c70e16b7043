"""`imsolve ct`."""

from __future__ import annotations

import argparse

from ..jobs.running import reconstruct


def run(options: argparse.Namespace) -> None:
    reconstruct(
        **{key: value for key, value in vars(options).items() if value is not None and key != "command"}
    )
