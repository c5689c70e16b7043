"""What a reconstruction is asked for. Each field declares its keyword, its flag, its check and its help.

The keys that describe the scan itself are declared in the same way, in `scans/metadata.py`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

from ..base.option import (
    DEVICE,
    DEVICE_HELP,
    FLAG,
    POSITIVE,
    SWITCH,
    TEXT,
    Declared,
    Effect,
    Kind,
    MemoryOptions,
    Option,
    OutputOptions,
    checked_number,
    choice,
    declare,
    number,
    whole,
)
from ..scans.metadata import GEOMETRY_KEYS
from .findings import Found

Auto = Literal["auto"]
Value = TypeVar("Value")
# These settings take a file, or else one of these words.
_WORDS = {"support": ("disc",), "shifts": ("auto", "none"), "network": ()}
_NAMED_PRIORS = choice("tv", "huber", "tgv", "wavelet", "bm3d")


def _slices(value: Any, name: str) -> str | None:
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop, value.step))
    return None if str(value) == "all" else str(value)


def _support(value: Any, name: str) -> str:
    return value if value == "disc" else os.path.abspath(value)


def _shifts(value: Any, name: str) -> Any:
    from ..scans.shift_table import checked_shifts

    if isinstance(value, str | os.PathLike):
        return os.path.abspath(value) if names_file(name, value) else value
    return tuple(map(tuple, checked_shifts(value).tolist()))


def names_file(name: str, value: Any) -> bool:
    """Return whether this value of a setting is a file's name."""
    return name in _WORDS and isinstance(value, str | os.PathLike) and value not in _WORDS[name]


def _solver(value: Any, name: str) -> str:
    from ..solvers.names import SOLVERS

    return choice("auto", *SOLVERS).check(value, name)


def _prior(value: Any, name: str) -> Any:
    return value if callable(value) else _NAMED_PRIORS.check(value, f"{name}, unless it is a function,")


def _steps(value: Any, name: str) -> tuple[Any, ...]:
    from ..scans.steps.base import Step

    steps = tuple(value) if isinstance(value, list | tuple) else (value,)
    for step in steps:
        if not isinstance(step, Step):
            raise ValueError(
                f"{name} must be a list of objects of `imsolve.scans.Step`, but it holds {step!r}"
            )
    return steps


def _network(value: Any, name: str) -> Any:
    from .stored_networks import checked_networks

    return checked_networks(value, name)


def _window(value: Any, name: str) -> list[float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"{name} must be two numbers, the lowest and the highest value, not {value!r}")
    low, high = (checked_number(end, name) for end in value)
    if low >= high:
        raise ValueError(f"{name} must run from a lower value to a higher one, not from {low:g} to {high:g}")
    return [low, high]


_WEIGHT = number(at_least=0, or_auto=True)
_ITERATIVE = ("iterative",)


class Defaults:
    """The value of each setting that has a fixed one if it is not stated."""

    view_step = 1
    binning = 1
    method = "tv"
    rounds = 4
    training_steps = 1000
    filter = "shepp-logan"
    prior = "tv"
    tv = "auto"
    strength = 1.0
    tv_3d = False
    loss = "least-squares"
    weighted = True
    non_negative = True
    solver = "auto"
    epochs = 300
    seed = 0
    zingers = True
    stripe_strength = 1.0
    beam_hardening = 0.0
    steps = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageSettings(Declared):
    """The grid, and how much of the data is used."""

    size: int | None = declare(
        whole(), "the image's side in pixels (default: the number of bins)", "N", effect=Effect.SCALE
    )
    pixel_size: float | None = declare(
        POSITIVE,
        "the side of a pixel (default: a bin as seen at the rotation axis)",
        "LENGTH",
        effect=Effect.SCALE,
        length_power=1,
    )
    depth: int | None = declare(
        whole(),
        "the slices of a cone beam's volume (default: all that it sees)",
        "SLICES",
        effect=Effect.SCALE,
        needs=("shared_rays",),
    )
    view_step: int | None = declare(
        whole(), "use every K-th view", "K", default=Defaults.view_step, effect=Effect.SCALE
    )
    binning: int | None = declare(
        whole(),
        "join K bins into one, and of a cone beam K rows too",
        "K",
        default=Defaults.binning,
        effect=Effect.SCALE,
        flags=("--bin",),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class PartSettings(Declared):
    """The part of a volume that is written."""

    slices: str | None = declare(
        Kind(_slices, {}, is_numeric=True),
        "the volume's slices, counted from 0 and without END (default: all)",
        "N|FIRST:END[:STEP]|central|all",
    )
    roi: str | None = declare(
        TEXT, "write only this part of each slice", "ROW0:ROW1,COL0:COL1", effect=Effect.NONE
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class MethodSettings(Declared):
    """The method and its parameters."""

    method: str | None = declare(
        choice("tv", "fbp", "noise2inverse", fdk="fbp"),
        "tv solves with a prior (the default); fdk is fbp; noise2inverse learns a denoiser from the scan",
        default=Defaults.method,
    )
    rounds: int | None = declare(
        whole(),
        "the most rounds of noise2inverse; 1 is the fastest (default: 4)",
        "N",
        default=Defaults.rounds,
        needs=("learned",),
    )
    training_steps: int | None = declare(
        whole(),
        "the steps that train each round's network (default: 1000)",
        "N",
        default=Defaults.training_steps,
        needs=("learned",),
    )
    network: dict[str, Any] | None = declare(
        Kind(_network, {}),
        "take the networks from this run's record, and train none",
        "RECORD.json",
        effect=Effect.NONE,
        needs=("learned",),
    )
    filter: str | None = declare(
        choice("ramp", "shepp-logan", "cosine", "hann"),
        "FBP's window (default: shepp-logan)",
        default=Defaults.filter,
        effect=Effect.NONE,
        needs=("analytic",),
    )
    corners: bool | None = declare(
        SWITCH,
        "let FDK compute the voxels that some views miss sideways (default: in slices under 512 wide)",
        effect=Effect.NONE,
        needs=("analytic", "shared_rays"),
    )
    prior: str | Callable[[float], Any] | None = declare(
        _NAMED_PRIORS._replace(check=_prior),
        "what is assumed of the image (default: tv)",
        default=Defaults.prior,
        needs=_ITERATIVE,
    )
    tv: float | Auto | None = declare(
        _WEIGHT,
        "the prior's weight (default: found from held-out views)",
        "auto|W",
        default=Defaults.tv,
        effect=Effect.NONE,
        needs=_ITERATIVE,
        length_power=1,
    )
    #: The object's attenuation, which sets the scale of a prior that needs one. A series shares it.
    typical_value: float | None = declare(
        POSITIVE, effect=Effect.NONE, needs=(*_ITERATIVE, "scaled_prior"), length_power=-1
    )
    #: The image's noise over its contrast, which is found with the weight. A series shares it.
    image_noise: float | None = declare(POSITIVE, effect=Effect.NONE, needs=_ITERATIVE)
    contrast: bool | None = declare(
        SWITCH,
        "give small features back the contrast that TV takes (default: where a found weight takes some)",
        effect=Effect.NONE,
        needs=(*_ITERATIVE, "usual_solve"),
    )
    strength: float | None = declare(
        POSITIVE,
        "multiply the prior's weight by S; 2 is smoother (default: 1)",
        "S",
        default=Defaults.strength,
        effect=Effect.NONE,
        needs=_ITERATIVE,
    )
    tv_3d: bool | None = declare(
        SWITCH._replace(parsing={"action": "store_const", "const": True}),
        "also tie neighbouring slices together, in a parallel or fan beam",
        default=Defaults.tv_3d,
        needs=(*_ITERATIVE, "independent_rows", "prior_with_axes"),
    )
    loss: str | None = declare(
        choice("least-squares", "poisson"),
        "how the data are fitted; poisson needs counts (default: poisson for few photons)",
        default=Defaults.loss,
        needs=_ITERATIVE,
    )
    weighted: bool | None = declare(
        SWITCH,
        "weigh each ray by its count (default: yes)",
        default=Defaults.weighted,
        needs=(*_ITERATIVE, "optional_weights"),
    )
    non_negative: bool | None = declare(
        SWITCH,
        "keep the image from going below zero (default: unless the data disprove it)",
        default=Defaults.non_negative,
        needs=_ITERATIVE,
    )
    solver: str | None = declare(
        Kind(_solver, {}),
        "a solver of imsolve.solvers (default: auto)",
        "NAME",
        default=Defaults.solver,
        effect=Effect.NONE,
        needs=_ITERATIVE,
    )
    subsets: int | None = declare(
        whole(),
        "the number of minibatches of views (default: chosen)",
        "K",
        effect=Effect.NONE,
        needs=(*_ITERATIVE, "minibatches"),
    )
    epochs: int | None = declare(
        whole(),
        "the most passes over the data (default: 300)",
        "N",
        default=Defaults.epochs,
        effect=Effect.NONE,
        needs=_ITERATIVE,
    )
    tol: float | None = declare(
        number(at_least=0),
        "stop once the image changes by this share (default: well within its noise; with --tv W, 0.002, "
        "or 0.01 for a cone beam)",
        effect=Effect.NONE,
        needs=_ITERATIVE,
    )
    seed: int | None = declare(
        whole(0),
        "the seed of the subsets' order, and of training (default: 0)",
        default=Defaults.seed,
        effect=Effect.NONE,
        needs=("random",),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectionSettings(Declared):
    """The corrections, and what is known of the object."""

    plain: bool | None = declare(
        FLAG, "correct nothing and look for nothing: take only what the file and the flags state"
    )
    zingers: bool | None = declare(
        SWITCH, "take out stray photons' spots (default: yes)", default=Defaults.zingers
    )
    stripes: bool | None = declare(SWITCH, "suppress rings (default: where they are found)")
    stripe_strength: float | None = declare(
        POSITIVE,
        "suppress rings, up to S times as wide as usual",
        "S",
        default=Defaults.stripe_strength,
        needs=("stripes",),
    )
    defects: bool | None = declare(
        SWITCH, "leave out pixels that are far off their neighbours (default: where found)"
    )
    shifts: str | tuple[tuple[float, ...], ...] | None = declare(
        Kind(_shifts, {}),
        "move each view back by a table of (bins, rows), or by an alignment (default: where found)",
        "FILE|auto|none",
    )
    metal: str | None = declare(
        choice("auto", "none"), "find the metal, and fill its trace (default: where rays are starved)"
    )
    beam_hardening: float | Auto | None = declare(
        _WEIGHT,
        "take b + C b^2 for the line integral b (default: where found)",
        "auto|C",
        default=Defaults.beam_hardening,
    )
    paganin: float | None = declare(POSITIVE, "retrieve the phase, for one material", "DELTA/BETA")
    energy: float | None = declare(POSITIVE, "the photons' energy, for --paganin", "KEV")
    distance: float | None = declare(
        POSITIVE,
        "from the sample to the detector, for --paganin in a parallel beam",
        "LENGTH",
        length_power=1,
    )
    steps: tuple[Any, ...] | None = declare(
        Kind(_steps, {"action": "append", "nargs": "+"}),
        "a correction of your own, which runs before the others; this flag may be repeated",
        ("FILE.py:CLASS", "NAME=VALUE"),
        default=Defaults.steps,
        flags=("--step",),
    )
    support: str | None = declare(
        Kind(_support, {}), "where the object is: a disc that is fitted, or a mask of the image", "disc|FILE"
    )
    upper: float | Auto | None = declare(
        _WEIGHT, "the largest attenuation; auto is for one material", "auto|VALUE", length_power=-1
    )
    directional: bool | None = declare(
        SWITCH,
        "TV that spares the edges that a limited arc misses (default: with --support or --upper)",
        needs=(*_ITERATIVE, "tv_prior"),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SlabSettings(Declared):
    """How the volume is cut up."""

    slab: int | None = declare(
        whole(), "slices to solve at once (default: 8; of a cone beam, all that fit)", "N", effect=Effect.NONE
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class StorageSettings(Declared):
    """The numbers in which a volume is stored."""

    dtype: str | None = declare(
        choice("float32", "uint16", "int16", "uint8"),
        "the type of the stored numbers (default: float32; int16 for DICOM)",
        effect=Effect.NONE,
    )
    window: list[float] | None = declare(
        Kind(_window, {"type": float, "nargs": 2}),
        "the values at the ends of an integer type (default: from the histogram)",
        ("LOW", "HIGH"),
        effect=Effect.NONE,
    )
    water: float | None = declare(
        POSITIVE,
        "the attenuation of water, which gives Hounsfield units",
        "VALUE",
        effect=Effect.NONE,
        length_power=-1,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class JobOptions(Declared):
    """Where and how a reconstruction runs."""

    report: bool | None = declare(
        FLAG, "measure the noise, the resolution and the contrast that small features keep"
    )
    resume: bool | None = declare(FLAG, "go on with an unfinished run")
    device: str | None = declare(DEVICE, DEVICE_HELP, "NAME")
    workers: int | None = declare(whole(), "start a local Dask cluster", "N")
    scheduler: str | None = declare(TEXT, "join a Dask cluster", "ADDRESS")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(
    StorageSettings, SlabSettings, CorrectionSettings, MethodSettings, PartSettings, ImageSettings
):
    """All that decides the image, beside the scan and its geometry. None means that a value is not stated."""

    @property
    def mask_file(self) -> Path | None:
        return None if self.support is None or self.support == "disc" else Path(self.support)

    @property
    def shifts_file(self) -> Path | None:
        return (
            Path(self.shifts) if isinstance(self.shifts, str) and names_file("shifts", self.shifts) else None
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RunOptions(JobOptions, OutputOptions, MemoryOptions):
    """How a job runs. None of these changes its image."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Conversion(MemoryOptions, PartSettings, StorageSettings):
    """What `imsolve convert` is asked for."""

    binning: int | None = declare(whole(), "join K voxels along each axis into one", "K", flags=("--bin",))
    pixel_size: float | None = declare(
        POSITIVE, "the width of the volume's voxels (default: what it states)", "LENGTH"
    )
    slice_spacing: float | None = declare(
        POSITIVE, "their height (default: in the stated proportion)", "LENGTH"
    )
    unit: str | None = declare(TEXT, "the unit of these lengths, such as mm or um", "UNIT")


#: The survey always finds these. They are keywords only because a record's settings may be passed back whole.
FOUND = {
    one.name: Option(Kind(lambda value, name: value, {}), needs=("may_be_given",)) for one in fields(Found)
}
#: Records of release 0.3 have these keys under other names.
RENAMED = {"doubts": "count_warnings"}
#: These are the keys of a record's settings.
SETTINGS = Settings.options() | FOUND
ALL_OPTIONS = GEOMETRY_KEYS | SETTINGS | RunOptions.options()


def given(value: Value | None, default: Value) -> Value:
    return default if value is None else value


def number_in(value: float | str | None) -> float | None:
    """Return a value that may be "auto", or None if it is still to be found."""
    return None if isinstance(value, str) else value


def described_keywords(options: Mapping[str, Option]) -> list[str]:
    """Return a line of help for each option that has one, under its Python name."""
    return [f"{name}: {option.help}" for name, option in options.items() if option.help]
