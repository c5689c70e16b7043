"""Space-varying deblurring with a TV prior: FISTA, SPDTCM and Acc-PD-SGD (thesis §6.5.1)."""

from __future__ import annotations

import argparse

from deblur_setup import blurred_photograph, parser_for

from imsolve.priors import TV


def compare(options: argparse.Namespace) -> None:
    comparison = blurred_photograph(options)
    prior, start = TV(0.8 * (options.noise / 255) ** 1.5), comparison.A.adjoint(comparison.b)
    for name in ("FISTA", "SPDTCM", "Acc-PD-SGD"):
        comparison.run(name, [prior], name.lower(), options.epochs, subsets=options.subsets, x0=start)
    comparison.save("deblur_tv")
    comparison.save_corners("deblur_tv")


if __name__ == "__main__":
    parser = parser_for(__doc__, noise=1.0, size=512)
    try:
        compare(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
