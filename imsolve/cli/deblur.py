"""`imsolve deblur`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..core.devices import checked_device, naming_lack_of_memory
from ..deblurring import deblur, noise_level
from ..files import images, stacks
from ..files.errors import FileError
from ..files.limits import MEMORY_LIMIT
from ..files.outputs import check_destination, check_replaceable, owning
from ..files.psfs import normalised, read_psfs
from ..operators import Convolution, Operator, SpaceVaryingBlur

_VALUE_BYTES, _VOXEL_BYTES = 60, 250  # At the peak, for each pixel of each channel.
_JPEG_MARGIN = 1.5  # Rounding errors come in blocks, and harm more than white noise does.


@naming_lack_of_memory()
def run(options: argparse.Namespace) -> None:
    if isinstance(options.noise, str) and options.noise != "poisson":
        raise ValueError(f"--noise must be a number or poisson, not {options.noise!r}")
    options.device = checked_device(options.device)
    check_destination(options.out, [options.image, options.psfs])
    check_replaceable(options.out, options.overwrite, is_volume=False)
    limit, say = options.memory_limit or MEMORY_LIMIT, (lambda line: None) if options.quiet else print
    with owning(options.out):
        frames = stacks.read_frames(options.image, limit, _VOXEL_BYTES)
        if frames is None:
            _deblur_photograph(options, limit, say)
        else:
            stacks.check_frames_format(options.out)
            sharp = _sharpened(
                frames.values if frames.has_channels else frames.values[None], 1, options, limit, say
            )
            stacks.write_frames(options.out, frames._replace(values=sharp.reshape(frames.values.shape)))
    say(f"wrote {options.out}")


def _deblur_photograph(options: argparse.Namespace, limit: float, say: Callable[[str], Any]) -> None:
    photograph = images.read_photograph(options.image, limit, _VALUE_BYTES, may_have_gaps=True)
    is_fits = options.out.suffix.lower() in stacks.FITS
    stacks.check_frames_format(options.out) if is_fits else images.check_format(options.out, photograph)
    white = np.iinfo(photograph.dtype).max if photograph.dtype.kind == "u" else 1
    sharp = _sharpened(photograph.pixels, white, options, limit, say)
    if is_fits:
        stacks.write_frames(options.out, stacks.Frames(white * np.squeeze(sharp)))
    else:
        images.write_photograph(options.out, replace(photograph, pixels=sharp))


def _sharpened(
    channels: Any, white: float, options: argparse.Namespace, limit: float, say: Callable[[str], Any]
) -> Any:
    """`channels` are images or volumes, in which a value of one is `white` counts."""
    blurs, is_poisson = _blurs(channels.shape, options, limit, say), options.noise == "poisson"
    noise, scale = options.noise, white if is_poisson else 1
    if not noise:
        noise = (
            max(
                noise_level(torch.from_numpy(channels), blurs[0]),
                _JPEG_MARGIN * images.jpeg_noise(options.image),
            )
            or None
        )
    told = (
        "Poisson's, of the values as counts"
        if is_poisson
        else f"{'about ' * (not options.noise)}{noise or 0:.3g}"
    )
    say(f"{' x '.join(map(str, channels.shape[1:]))} pixels, {len(channels)} channel(s), noise {told}")
    if unknown := int(np.sum(~np.isfinite(channels))):
        say(f"{unknown} values were NaN or infinite, and carried no weight")
    if is_poisson and (negative := int(np.sum(channels < 0))):
        say(f"{negative} values were negative, and were taken as zero counts")
        channels = np.maximum(channels, 0)
    limits = {"epochs": options.epochs} if options.epochs else {}
    parts = [channels] if len(blurs) == 1 else channels[:, None]
    sharp = [
        deblur(
            scale * part,
            blur.to(options.device),
            options.prior,
            noise,
            strength=options.strength,
            progress=False if options.quiet else None,
            **limits,
        )
        for part, blur in zip(parts, blurs, strict=True)
    ]
    return np.concatenate(sharp) / scale


def _blurs(
    shape: tuple[int, ...], options: argparse.Namespace, limit: float, say: Callable[[str], Any]
) -> list[Operator]:
    """One for all channels, or one for each. A flat PSF takes a stack slice by slice."""
    if options.psfs is None:
        return [SpaceVaryingBlur.defocus(shape[-2:], *options.defocus)]
    stored = read_psfs(options.psfs, limit)
    axes = 3 if len(shape) == 4 and (stored.ndim == 3 or (stored.ndim == 4 and shape[0] > 1)) else 2
    # A grid of PSFs has two more axes than one of them, and channels add one.
    is_for_each = (stored.ndim - axes) % 2 == 1
    try:
        if is_for_each and len(stored) != shape[0]:
            raise ValueError(f"it has PSFs for {len(stored)} channels, but the image has {shape[0]}")
        psfs, floor = normalised(stored, axes)
        kind = Convolution if axes == 3 else SpaceVaryingBlur
        blurs: list[Operator] = [kind(shape[-axes:], psf) for psf in (psfs if is_for_each else [psfs])]
    except ValueError as error:
        raise FileError(options.psfs, str(error)) from error
    if floor:
        say(f"the PSF lay on a floor of {floor:.4g}, which was removed")
    return blurs
