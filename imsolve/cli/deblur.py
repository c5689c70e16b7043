"""`imsolve deblur`."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.noise import estimate_noise
from ..deblurring import deblur
from ..files.errors import FileError, reading
from ..files.images import check_format, decode, read_photograph, write_photograph
from ..files.limits import MEMORY_LIMIT, check_memory
from ..files.matrices import read_matrix
from ..files.outputs import check_destination, check_replaceable, owning
from ..files.tiff import whole_tiff
from ..operators import SpaceVaryingBlur

_VALUE_BYTES = 60  # At the peak, for each pixel of each channel.


def run(options: argparse.Namespace) -> None:
    check_destination(options.out, [options.image, options.psfs])
    check_replaceable(options.out, options.overwrite, is_volume=False)
    with owning(options.out):
        _deblur_file(options, options.memory_limit or MEMORY_LIMIT)


def _deblur_file(options: argparse.Namespace, memory_limit: float) -> None:
    photograph = read_photograph(options.image, memory_limit, _VALUE_BYTES)
    check_format(options.out, photograph)
    shape = photograph.pixels.shape[1:]
    if options.psfs is None:
        blur = SpaceVaryingBlur.defocus(shape, *options.defocus)
    else:
        psfs = _read_psfs(options.psfs, memory_limit)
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


def _read_psfs(path: Path, memory_limit: float) -> Any:
    """Each is scaled to pass all the light, since a measured PSF comes in the camera's counts."""
    with reading(path, "PSFs") as file:
        suffix = file.suffix.lower()
        if suffix.startswith(".tif"):
            with whole_tiff(file) as tiff:
                check_memory(_VALUE_BYTES * tiff.series[0].size, memory_limit, f"{file}: reading it")
                stored = tiff.asarray()
        else:
            stored = decode(file, memory_limit)[0] if suffix == ".png" else read_matrix(file, memory_limit)
        psfs = np.asarray(stored, np.float64)
        sums = psfs.sum(axis=(-2, -1), keepdims=True)
        return psfs / np.where(sums > 0, sums, 1)
