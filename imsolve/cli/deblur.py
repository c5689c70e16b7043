"""`imsolve deblur`."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..deblurring import deblur
from ..files.atomic import check_destination
from ..files.errors import FileError, reading
from ..files.images import check_format, decode, read_photograph, write_photograph
from ..files.matrices import read_matrix
from ..noise import estimate_noise
from ..operators import SpaceVaryingBlur


def run(options: argparse.Namespace) -> None:
    check_destination(options.out, [options.image, options.psfs])
    photograph = read_photograph(options.image)
    check_format(options.out, photograph)
    shape = photograph.pixels.shape[1:]
    if options.psfs is None:
        blur = SpaceVaryingBlur.defocus(shape, *options.defocus)
    else:
        psfs = _read_psfs(options.psfs)
        try:
            blur = SpaceVaryingBlur(shape, psfs)
        except ValueError as error:
            raise FileError(options.psfs, str(error)) from error
    if not options.quiet:
        noise = f"{options.noise:.3g}" if options.noise else f"about {estimate_noise(photograph.pixels):.3g}"
        print(
            f"{shape[0]} x {shape[1]} pixels, {len(photograph.pixels)} channel(s), noise {noise}", flush=True
        )
    limits = {"epochs": options.epochs} if options.epochs else {}
    progress = False if options.quiet else None
    sharp = deblur(
        photograph.pixels,
        blur,
        options.prior,
        options.noise,
        strength=options.strength,
        progress=progress,
        **limits,
    )
    write_photograph(options.out, replace(photograph, pixels=sharp))
    if not options.quiet:
        print(f"wrote {options.out}")


def _read_psfs(path: Path) -> Any:
    """Each is scaled to pass all the light, since a measured PSF comes in the camera's counts."""
    with reading(path, "PSFs") as file:
        suffix = file.suffix.lower()
        stored = (
            tifffile.imread(file)
            if suffix.startswith(".tif")
            else decode(file)[0]
            if suffix == ".png"
            else read_matrix(file)
        )
        psfs = np.asarray(stored, np.float64)
        sums = psfs.sum(axis=(-2, -1), keepdims=True)
        return psfs / np.where(sums > 0, sums, 1)
