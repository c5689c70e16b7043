"""What `imsolve deblur` is asked for. Each field declares its flag, its check and its help."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..base.option import (
    DEVICE,
    DEVICE_HELP,
    FLAG,
    POSITIVE,
    Declared,
    Kind,
    MemoryOptions,
    OutputOptions,
    choice,
    declare,
    number_or_word,
    whole,
)


def _noise(value: Any, name: str) -> float | str:
    if isinstance(value, str) and value != "poisson":
        raise ValueError(f"--noise must be a number or poisson, not {value!r}")
    return value


@dataclass(frozen=True, kw_only=True)
class DeblurSettings(Declared):
    """All that decides the sharp picture. None means that a value is not stated."""

    defocus: list[float] | None = declare(
        Kind(lambda value, name: list(value), {"type": float, "nargs": 2}),
        "the disc's radii, in pixels",
        ("CENTRE", "CORNER"),
    )
    psfs: Path | None = declare(
        Kind(lambda value, name: Path(value), {"type": Path}),
        "one PSF, 2D or 3D, or (grid rows, grid columns, h, w); or those for each channel",
        "FILE",
    )
    boundary: str | None = declare(
        choice("unknown", "reflect", "zero"),
        "the scene beyond the frame (default: unknown; zero under a PSF that spans the frame)",
    )
    keep_psf: bool | None = declare(FLAG, "neither centre the PSF nor resample it", default=False)
    prior: str | None = declare(
        choice("tv", "bm3d"), "what is assumed of the picture (default: tv)", default="tv"
    )
    noise: float | str | None = declare(
        Kind(_noise, {"type": number_or_word}),
        "the noise's standard deviation, where an integer photograph's white is 1 (default: estimated); "
        "poisson takes the values as counts, whose gain and offset are found",
        "SIGMA|poisson",
    )
    strength: float | None = declare(POSITIVE, "multiplies the prior's weight", default=1.0)
    epochs: int | None = declare(whole(), "the most passes over the data", "N")


@dataclass(frozen=True, kw_only=True)
class DeblurOptions(OutputOptions, MemoryOptions):
    """How the command runs. None of these changes its picture."""

    device: str | None = declare(DEVICE, DEVICE_HELP, "NAME")
