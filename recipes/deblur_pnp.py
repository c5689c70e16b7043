"""Deblurring with lazy BM3D or DnCNN, against TV and PnP-FISTA (thesis §7.2.6). A pass is one call of it."""

from __future__ import annotations

import argparse

from deblur_setup import parser_for, race
from dncnn import DnCNN

from imsolve.priors import BM3D, TV, Denoiser


def compare(options: argparse.Namespace) -> None:
    weight, name = 0.8 * (options.noise / 255) ** 1.5, "DnCNN" if options.network else "BM3D"
    denoiser = Denoiser(DnCNN(options.network)) if options.network else BM3D(backend=options.backend)
    solvers = {
        "Acc-PD-SGD, TV": {"solver": "acc-pd-sgd", "priors": [TV(weight)]},
        "PnP-FISTA": "fista",
        f"SPDTCM, lazy {name}": "spdtcm",
        f"Acc-PD-SGD, lazy {name}": "acc-pd-sgd",
        f"Acc-PD-SGD, lazy {name} + TV": {"solver": "acc-pd-sgd", "priors": [denoiser, TV(weight / 8)]},
    }
    race(options, [denoiser], solvers, "deblur_pnp")


if __name__ == "__main__":
    parser = parser_for(__doc__, noise=5**0.5, size=256)
    parser.add_argument("--backend", choices=("builtin", "package"), default="builtin", help="of BM3D")
    parser.add_argument("--network", metavar="FILE.npz", help="the weights of a DnCNN, in place of BM3D")
    try:
        compare(parser.parse_args())
    except (ValueError, OSError, ImportError) as error:
        parser.exit(1, f"error: {error}\n")
