"""`imsolve deblur`."""

from __future__ import annotations

import argparse
import json
import math
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..base.limits import MEMORY_LIMIT
from ..base.version import __version__
from ..base.warning_log import WarningLog
from ..core.devices import checked_device, naming_lack_of_memory
from ..ct.store.record import DEBLUR_FORMAT, DEBLUR_VERSION
from ..deblurring import psf_checks, stacks
from ..deblurring.picture import Deblurring
from ..deblurring.psfs import normalised, read_psfs, voxel_size
from ..files import images
from ..files.destination import Destination
from ..files.errors import FileError, check_version, reading
from ..operators import Convolution, Operator, SpaceVaryingBlur

_VALUE_BYTES, _VOXEL_BYTES = 60, 250  # At the peak, for each pixel of each channel.
_JPEG_MARGIN = 1.2  # Rounding errors come in blocks, and harm more than white noise does.
_WIDE_PSF = 0.12  # A PSF whose light strays by this share of the frame's side is a lensless camera's.
#: The options that decide the picture, and what each is if it is not given.
_SETTINGS = {
    "defocus": None, "psfs": None, "prior": "tv", "noise": None, "strength": 1.0, "epochs": None,
    "boundary": None, "keep_psf": False,
}  # fmt: skip


@naming_lack_of_memory()
def run(options: argparse.Namespace) -> None:
    began, given = time.perf_counter(), options.image
    if given.suffix.lower() == ".json":
        _take_record(options)
    for name, default in _SETTINGS.items():
        if getattr(options, name) is None:
            setattr(options, name, default)
    if options.defocus is None and options.psfs is None:
        raise ValueError("the blur is not estimated; give --defocus or --psfs")
    if isinstance(options.noise, str) and options.noise != "poisson":
        raise ValueError(f"--noise must be a number or poisson, not {options.noise!r}")
    options.device = checked_device(options.device)
    inputs = [path for path in (given, options.image, options.psfs) if path is not None]
    destination = Destination(options.out, inputs, options.overwrite, is_photograph=True)
    job, log = _Job(options), WarningLog()
    with destination.claimed():
        destination.check()
        with log.collecting():
            shape = job.write(destination.drafts / options.out.name)
        settings = {name: getattr(options, name) for name in _SETTINGS}
        record = {
            "format": DEBLUR_FORMAT,
            "version": DEBLUR_VERSION,
            "date": datetime.now().astimezone().isoformat(timespec="seconds"),
            "image": {"file": options.out.name, "shape": list(shape)},
            "source": str(options.image.absolute()),
            "settings": settings | {"psfs": options.psfs and str(options.psfs.absolute())},
            "findings": job.findings,
            "notes": job.notes,
            "warnings": log.messages,
            "seconds": time.perf_counter() - began,
            "versions": {"imsolve": __version__},
        }
        paths = destination.publish(destination.drafted(), record)[1]
    job.say(f"wrote {options.out} and {paths.record.name}")


def _take_record(options: argparse.Namespace) -> None:
    """Take the picture, and each option that is not given, from an earlier run's record."""
    with reading(options.image, "a record of a run") as file:
        record = json.loads(file.read_text(encoding="utf-8-sig"))
        check_version(file, record, DEBLUR_FORMAT, DEBLUR_VERSION)
        has_blur = options.defocus or options.psfs
        for name in _SETTINGS:
            if getattr(options, name) is None and not (has_blur and name in ("defocus", "psfs")):
                setattr(options, name, record["settings"][name])
        options.image, options.psfs = Path(record["source"]), options.psfs and Path(options.psfs)


class _Job:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._limit = options.memory_limit or MEMORY_LIMIT
        self._boundary = options.boundary or "unknown"
        #: There is one of these for each blur.
        self.findings: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self._is_series = False

    def say(self, *lines: str) -> None:
        for line in lines if not self._options.quiet else ():
            print(line)

    def _note(self, *lines: str) -> None:
        self.notes += lines
        self.say(*lines)

    def write(self, draft: Path) -> tuple[int, ...]:
        """Write the sharp picture, and return its shape."""
        options = self._options
        frames = stacks.read_frames(options.image, self._limit, _VOXEL_BYTES)
        if frames is not None:
            stacks.check_frames_format(options.out)
            self._is_series = frames.is_series
            sharp = self._sharpened(frames.values if frames.has_channels else frames.values[None], 1)
            stacks.write_frames(draft, frames._replace(values=sharp.reshape(frames.values.shape)))
            return frames.values.shape
        photograph = images.read_photograph(options.image, self._limit, _VALUE_BYTES, may_have_gaps=True)
        is_fits = options.out.suffix.lower() in stacks.FITS
        stacks.check_frames_format(options.out) if is_fits else images.check_format(options.out, photograph)
        white = np.iinfo(photograph.dtype).max if photograph.dtype.kind == "u" else 1
        sharp = self._sharpened(photograph.pixels, white)
        if is_fits:
            stacks.write_frames(draft, stacks.Frames(white * np.squeeze(sharp)))
        else:
            images.write_photograph(draft, replace(photograph, pixels=sharp))
        return sharp.shape

    def _sharpened(self, channels: Any, white: float) -> Any:
        """`channels` are images or volumes, in which a value of one is `white` counts."""
        options = self._options
        self.say(f"{' x '.join(map(str, channels.shape[1:]))} pixels, {len(channels)} channel(s)")
        blurs, is_poisson = self._blurs(channels.shape), options.noise == "poisson"
        if unknown := int(np.sum(~np.isfinite(channels))):
            self._note(f"{unknown} values were NaN or infinite, and carried no weight")
        if is_poisson and (negative := int(np.sum(channels < 0))):
            self._note(
                f"{negative} values were negative; any under the zero of the counts were taken as zero"
            )
        scale = white if is_poisson else 1
        solving = {"progress": False if options.quiet else None} | (
            {"epochs": options.epochs} if options.epochs else {}
        )
        least_noise = _JPEG_MARGIN * images.jpeg_noise(options.image)
        sharp = []
        for part, blur in zip([channels] if len(blurs) == 1 else channels[:, None], blurs, strict=True):
            job = Deblurring(scale * part, blur.to(options.device), self._boundary == "unknown", solving)
            sharp.append(
                job.run(options.prior, options.noise or None, options.strength, least_noise).numpy(force=True)
            )
            self._note(*job.notes)
            if "noise" in job.findings and not options.noise:
                self._note(f"the noise is about {job.findings['noise']:.3g} (override with --noise)")
            self.findings.append(job.findings | {"boundary": self._boundary})
        return np.concatenate(sharp) / scale

    def _blurs(self, shape: tuple[int, ...]) -> list[Operator]:
        """Return one for all channels, or one for each. A flat PSF takes a stack slice by slice."""
        options = self._options
        if options.psfs is None:
            return [SpaceVaryingBlur.defocus(shape[-2:], *options.defocus, boundary=self._own_boundary)]
        stored = read_psfs(options.psfs, self._limit)
        axes = 3 if len(shape) == 4 and (stored.ndim == 3 or (stored.ndim == 4 and shape[0] > 1)) else 2
        if axes == 3 and self._is_series:
            raise FileError(
                options.image,
                "its frames follow each other in time, but the PSF is of a volume; give its focal plane, or "
                "save the stack with its frames as slices",
            )
        # A grid of PSFs has two more axes than one of them, and channels add one.
        is_for_each = (stored.ndim - axes) % 2 == 1
        try:
            if is_for_each and len(stored) != shape[0]:
                raise ValueError(f"it has PSFs for {len(stored)} channels, but the image has {shape[0]}")
            psfs = self._checked(stored, shape[-axes:])
            is_one = psfs.ndim - is_for_each == axes
            is_large = any(
                2 * side > size for side, size in zip(psfs.shape[-axes:], shape[-axes:], strict=True)
            )
            kind = Convolution if axes == 3 or (is_one and is_large) else SpaceVaryingBlur
            return [kind(shape[-axes:], psf, self._own_boundary) for psf in (psfs if is_for_each else [psfs])]
        except ValueError as error:
            raise FileError(options.psfs, str(error)) from error

    @property
    def _own_boundary(self) -> str:
        return "zero" if self._boundary == "zero" else "reflect"

    def _checked(self, stored: Any, shape: tuple[int, ...]) -> Any:
        """Return the PSFs centred, on the image's voxels, with no floor, and scaled to pass all the light."""
        options, axes = self._options, len(shape)
        notes: list[str] = []
        is_checked = not options.keep_psf and stored.ndim >= axes and np.isfinite(stored).all()
        if is_checked:
            stored, notes = psf_checks.in_centred_order(np.asarray(stored, float), axes)
        psfs, floor = normalised(stored, axes)
        if floor:
            self._note(f"the PSF lay on a floor of {floor:.4g}, which was removed")
        if not psfs.any():
            raise ValueError("psfs is all zero; each PSF must pass some light")
        if is_checked:
            psfs, moved = psf_checks.centred(psfs, axes)
            psfs, scaled = psf_checks.resampled(
                psfs, voxel_size(options.psfs)[-axes:], voxel_size(options.image)[-axes:]
            )
            self._note(*(f"{note} (override with --keep-psf)" for note in (*notes, *moved, *scaled)))
        light = np.abs(psfs).sum(tuple(range(psfs.ndim - 2)))
        strays = [
            math.sqrt(np.cov(np.arange(len(along)), aweights=along, bias=True)) / size
            for along, size in zip((light.sum(1), light.sum(0)), shape[-2:], strict=True)
        ]
        if options.boundary is None and min(strays) > _WIDE_PSF:
            self._boundary = "zero"
            self._note(
                "the PSF spans the frame, so the scene beyond it was taken as black (override with "
                "--boundary)"
            )
        return psf_checks.trimmed(psfs, shape)
