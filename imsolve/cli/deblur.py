"""`imsolve deblur`."""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np
import torch

from ..deblurring import deblur, noise_level
from ..files.errors import FileError
from ..files.images import check_format, jpeg_noise, read_photograph, write_photograph
from ..files.limits import MEMORY_LIMIT
from ..files.outputs import check_destination, check_replaceable, owning
from ..files.psfs import read_psfs
from ..operators import SpaceVaryingBlur

_VALUE_BYTES = 60  # At the peak, for each pixel of each channel.
_JPEG_MARGIN = 1.5  # Rounding errors come in blocks, and harm more than white noise does.


def run(options: argparse.Namespace) -> None:
    check_destination(options.out, [options.image, options.psfs])
    check_replaceable(options.out, options.overwrite, is_volume=False)
    with owning(options.out):
        _deblur_file(options, options.memory_limit or MEMORY_LIMIT)


def _deblur_file(options: argparse.Namespace, memory_limit: float) -> None:
    def say(line: str) -> None:
        if not options.quiet:
            print(line, flush=True)

    photograph = read_photograph(options.image, memory_limit, _VALUE_BYTES, may_have_gaps=True)
    check_format(options.out, photograph)
    shape = photograph.pixels.shape[1:]
    if options.psfs is None:
        blur = SpaceVaryingBlur.defocus(shape, *options.defocus)
    else:
        psfs, floor = read_psfs(options.psfs, memory_limit)
        if floor:
            say(f"the PSF lay on a floor of {floor:.4g}, which was removed")
        try:
            blur = SpaceVaryingBlur(shape, psfs)
        except ValueError as error:
            raise FileError(options.psfs, str(error)) from error
    noise = (
        options.noise
        or max(
            noise_level(torch.from_numpy(photograph.pixels), blur), _JPEG_MARGIN * jpeg_noise(options.image)
        )
        or None
    )
    say(
        f"{shape[0]} x {shape[1]} pixels, {len(photograph.pixels)} channel(s), noise "
        f"{'about ' * (not options.noise)}{noise or 0:.3g}"
    )
    if unknown := int(np.sum(~np.isfinite(photograph.pixels))):
        say(f"{unknown} values were NaN or infinite, and carried no weight")
    limits = {"epochs": options.epochs} if options.epochs else {}
    progress = False if options.quiet else None
    sharp = deblur(
        photograph.pixels,
        blur,
        options.prior,
        noise,
        strength=options.strength,
        progress=progress,
        **limits,
    )
    write_photograph(options.out, replace(photograph, pixels=sharp))
    say(f"wrote {options.out}")
