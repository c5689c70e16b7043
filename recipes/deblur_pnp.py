"""Deblurring with lazy BM3D, against TV and PnP-FISTA (thesis §7.2.6). A pass is one call of BM3D."""

from __future__ import annotations

import argparse

from deblur_setup import blurred_photograph, parser_for

from imsolve.priors import BM3D, TV


def compare(options: argparse.Namespace) -> None:
    comparison = blurred_photograph(options)
    weight, bm3d = 0.8 * (options.noise / 255) ** 1.5, BM3D(backend=options.backend)
    for name, priors, solver in (
        ("Acc-PD-SGD, TV", [TV(weight)], "acc-pd-sgd"),
        ("PnP-FISTA", [bm3d], "fista"),
        ("SPDTCM, lazy BM3D", [bm3d], "spdtcm"),
        ("Acc-PD-SGD, lazy BM3D", [bm3d], "acc-pd-sgd"),
        ("Acc-PD-SGD, lazy BM3D + TV", [bm3d, TV(weight / 8)], "acc-pd-sgd"),
    ):
        comparison.run(
            name,
            priors,
            solver,
            options.epochs,
            subsets=options.subsets,
            x0=comparison.A.adjoint(comparison.b),
        )
    comparison.save("deblur_pnp")
    comparison.save_corners("deblur_pnp")


if __name__ == "__main__":
    parser = parser_for(__doc__, noise=5**0.5, size=256)
    parser.add_argument("--backend", choices=("builtin", "package"), default="builtin", help="of BM3D")
    try:
        compare(parser.parse_args())
    except (ValueError, OSError, ImportError) as error:
        parser.exit(1, f"error: {error}\n")
