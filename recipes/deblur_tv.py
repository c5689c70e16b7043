"""Space-varying deblurring with a TV prior: FISTA, SPDTCM and Acc-PD-SGD (thesis §6.5.1)."""

from __future__ import annotations

import argparse

from deblur_setup import parser_for, race
from report import named

from imsolve.priors import TV


def compare(options: argparse.Namespace) -> None:
    race(
        options, [TV(0.8 * (options.noise / 255) ** 1.5)], named("FISTA", "SPDTCM", "Acc-PD-SGD"), "deblur_tv"
    )


if __name__ == "__main__":
    parser = parser_for(__doc__, noise=1.0, size=512)
    try:
        compare(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
