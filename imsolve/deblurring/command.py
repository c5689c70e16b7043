"""Sharpen a file as `imsolve deblur` does: read it, build its blur, and write the picture and its record."""

from __future__ import annotations

import json
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.limits import MEMORY_LIMIT
from ..base.notices import tell, telling
from ..base.warning_log import WarningLog
from ..core.devices import checked_device, naming_lack_of_memory
from ..files import images
from ..files.destination import Destination
from ..files.errors import FileError, check_version, reading
from ..files.records import DEBLURRING, VERSIONS, new_record
from ..operators import Convolution, Operator, SpaceVaryingBlur
from . import psf_checks, stacks
from .picture import Deblurring
from .psfs import normalised, read_psfs, voxel_size
from .settings import DeblurOptions, DeblurSettings

_VALUE_BYTES, _VOXEL_BYTES = 60, 250  # At the peak, for each pixel of each channel.
_JPEG_MARGIN = 1.2  # Rounding errors come in blocks, and harm more than white noise does.
_WIDE_PSF = 0.12  # A PSF whose light strays by this share of the frame's side is a lensless camera's.


@naming_lack_of_memory()
def deblur_file(given: Path, out: Path, settings: DeblurSettings, options: DeblurOptions) -> None:
    """Write the sharp picture and its record. `given` is a picture, or the record of a run to repeat."""
    began, image = time.perf_counter(), given
    if settings.defocus and settings.psfs:
        raise ValueError("give --defocus or --psfs, but not both")
    if given.suffix.lower() == ".json":
        image, settings = _with_record(given, settings)
    if settings.defocus is None and settings.psfs is None:
        raise ValueError("the blur is not estimated; give --defocus or --psfs")
    inputs = [path for path in (given, image, settings.psfs) if path is not None]
    destination = Destination(out, inputs, bool(options.overwrite), is_photograph=True)
    job, log = _Job(image, out, settings, options), WarningLog()
    with telling(not options.quiet), destination.claimed():
        destination.check()
        with log.collecting():
            shape = job.write(destination.drafts / out.name)
        defaults = {name: option.default for name, option in settings.options().items()}
        contents = {
            "image": {"file": out.name, "shape": list(shape)},
            "source": str(image.absolute()),
            "settings": defaults
            | settings.stated()
            | {"psfs": settings.psfs and str(settings.psfs.absolute())},
            "findings": job.findings,
            "notes": job.notes,
            "warnings": log.messages,
            "seconds": time.perf_counter() - began,
        }
        paths = destination.publish(destination.drafted(), new_record(DEBLURRING, contents))[1]
        tell(f"wrote {out} and {paths.record.name}")
    if options.strict:
        log.check_strict(out)


def _with_record(path: Path, settings: DeblurSettings) -> tuple[Path, DeblurSettings]:
    """Return an earlier run's picture, and its settings wherever these state none."""
    with reading(path, "a record of a run") as file:
        record = json.loads(file.read_text(encoding="utf-8-sig"))
        check_version(file, record, DEBLURRING, VERSIONS[DEBLURRING])
        earlier = DeblurSettings.among(record["settings"])
        earlier = replace(earlier, psfs=earlier.psfs and Path(earlier.psfs))
        if settings.defocus or settings.psfs:
            earlier = replace(earlier, defocus=None, psfs=None)
        return Path(record["source"]), replace(earlier, **settings.stated())


class _Job:
    """One picture on its way from its file to the sharp one's."""

    def __init__(self, image: Path, out: Path, settings: DeblurSettings, options: DeblurOptions) -> None:
        self._image, self._out, self._settings = image, out, settings
        self._device, self._is_quiet = checked_device(options.device or "cpu"), options.quiet
        self._limit = options.memory_limit or MEMORY_LIMIT
        self._boundary = settings.boundary or "unknown"
        #: There is one of these for each blur.
        self.findings: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self._is_series = False

    def _note(self, *lines: str) -> None:
        self.notes += lines
        tell(*lines)

    def write(self, draft: Path) -> tuple[int, ...]:
        """Write the sharp picture, and return its shape."""
        frames = stacks.read_frames(self._image, self._limit, _VOXEL_BYTES)
        if frames is not None:
            stacks.check_frames_format(self._out)
            self._is_series = frames.is_series
            sharp = self._sharpened(frames.values if frames.has_channels else frames.values[None], 1)
            stacks.write_frames(draft, frames._replace(values=sharp.reshape(frames.values.shape)))
            return frames.values.shape
        photograph = images.read_photograph(self._image, self._limit, _VALUE_BYTES, may_have_gaps=True)
        is_fits = self._out.suffix.lower() in stacks.FITS
        stacks.check_frames_format(self._out) if is_fits else images.check_format(self._out, photograph)
        white = np.iinfo(photograph.dtype).max if photograph.dtype.kind == "u" else 1
        sharp = self._sharpened(photograph.pixels, white)
        if is_fits:
            stacks.write_frames(draft, stacks.Frames(white * np.squeeze(sharp)))
        else:
            images.write_photograph(draft, replace(photograph, pixels=sharp))
        return sharp.shape

    def _sharpened(self, channels: Any, white: float) -> Any:
        """`channels` are images or volumes, in which a value of one is `white` counts."""
        settings = self._settings
        tell(f"{' x '.join(map(str, channels.shape[1:]))} pixels, {len(channels)} channel(s)")
        blurs, is_poisson = self._blurs(channels.shape), settings.noise == "poisson"
        if unknown := int(np.sum(~np.isfinite(channels))):
            self._note(f"{unknown} values were NaN or infinite, and carried no weight")
        if is_poisson and (negative := int(np.sum(channels < 0))):
            self._note(
                f"{negative} values were negative; any under the zero of the counts were taken as zero"
            )
        scale = white if is_poisson else 1
        solving = {"progress": False if self._is_quiet else None} | (
            {"epochs": settings.epochs} if settings.epochs else {}
        )
        least_noise = _JPEG_MARGIN * images.jpeg_noise(self._image)
        sharp = []
        for part, blur in zip([channels] if len(blurs) == 1 else channels[:, None], blurs, strict=True):
            job = Deblurring(scale * part, blur.to(self._device), self._boundary == "unknown", solving)
            sharp.append(
                job.run(
                    settings.prior or "tv", settings.noise or None, settings.strength or 1.0, least_noise
                ).numpy(force=True)
            )
            self._note(*job.notes)
            if "noise" in job.findings and not settings.noise:
                self._note(f"the noise is about {job.findings['noise']:.3g} (override with --noise)")
            self.findings.append(job.findings | {"boundary": self._boundary})
        return np.concatenate(sharp) / scale

    def _blurs(self, shape: tuple[int, ...]) -> list[Operator]:
        """Return one for all channels, or one for each. A flat PSF takes a stack slice by slice."""
        settings = self._settings
        if settings.psfs is None:
            assert settings.defocus is not None
            centre, corner = settings.defocus
            return [SpaceVaryingBlur.defocus(shape[-2:], centre, corner, boundary=self._own_boundary)]
        stored = read_psfs(settings.psfs, self._limit)
        axes = 3 if len(shape) == 4 and (stored.ndim == 3 or (stored.ndim == 4 and shape[0] > 1)) else 2
        if axes == 3 and self._is_series:
            raise FileError(
                self._image,
                "its frames follow each other in time, but the PSF is of a volume; give its focal plane, or "
                "save the stack with its frames as slices",
            )
        # A grid of PSFs has two more axes than one of them, and channels add one.
        is_for_each = (stored.ndim - axes) % 2 == 1
        try:
            if is_for_each and len(stored) != shape[0]:
                raise ValueError(f"it has PSFs for {len(stored)} channels, but the image has {shape[0]}")
            psfs = self._checked(settings.psfs, stored, shape[-axes:])
            is_one = psfs.ndim - is_for_each == axes
            is_large = any(
                2 * side > size for side, size in zip(psfs.shape[-axes:], shape[-axes:], strict=True)
            )
            kind = Convolution if axes == 3 or (is_one and is_large) else SpaceVaryingBlur
            return [kind(shape[-axes:], psf, self._own_boundary) for psf in (psfs if is_for_each else [psfs])]
        except ValueError as error:
            raise FileError(settings.psfs, str(error)) from error

    @property
    def _own_boundary(self) -> str:
        return "zero" if self._boundary == "zero" else "reflect"

    def _checked(self, path: Path, stored: Any, shape: tuple[int, ...]) -> Any:
        """Return the PSFs centred, on the image's voxels, with no floor, and scaled to pass all the light."""
        settings, axes = self._settings, len(shape)
        notes: list[str] = []
        is_checked = not settings.keep_psf and stored.ndim >= axes and np.isfinite(stored).all()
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
                psfs, voxel_size(path)[-axes:], voxel_size(self._image)[-axes:]
            )
            self._note(*(f"{note} (override with --keep-psf)" for note in (*notes, *moved, *scaled)))
        light = np.abs(psfs).sum(tuple(range(psfs.ndim - 2)))
        strays = [
            math.sqrt(np.cov(np.arange(len(along)), aweights=along, bias=True)) / size
            for along, size in zip((light.sum(1), light.sum(0)), shape[-2:], strict=True)
        ]
        if settings.boundary is None and min(strays) > _WIDE_PSF:
            self._boundary = "zero"
            self._note(
                "the PSF spans the frame, so the scene beyond it was taken as black (override with "
                "--boundary)"
            )
        return psf_checks.trimmed(psfs, shape)
