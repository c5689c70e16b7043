"""The options of `imsolve ct`, each declared once as a keyword, a flag, a check and a line of help.

The keys that describe the scan itself are declared in the same way, in `scans/metadata.py`.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ..base.option import FLAG, SWITCH, TEXT, Effect, Kind, Option, checked_number, choice, number, whole
from ..scans.metadata import GEOMETRY_KEYS

DEVICE_HELP = "cpu (the default), cuda, cuda:N or mps; auto takes CUDA if there is one"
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


_POSITIVE = number(above=0)
_WEIGHT = number(at_least=0, or_auto=True)
_ITERATIVE = ("iterative",)

IMAGE = {
    "size": Option(
        whole(), "the image's side in pixels (default: the number of bins)", "N", effect=Effect.SCALE
    ),
    "pixel_size": Option(
        _POSITIVE,
        "the side of a pixel (default: a bin as seen at the rotation axis)",
        "LENGTH",
        effect=Effect.SCALE,
        length_power=1,
    ),
    "depth": Option(
        whole(),
        "the slices of a cone beam's volume (default: all that it sees)",
        "SLICES",
        effect=Effect.SCALE,
        needs=("shared_rays",),
    ),
    "view_step": Option(whole(), "use every K-th view", "K", 1, Effect.SCALE),
    "binning": Option(
        whole(), "join K bins into one, and of a cone beam K rows too", "K", 1, Effect.SCALE, flags=("--bin",)
    ),
}
PART = {
    "slices": Option(
        Kind(_slices, {}, is_numeric=True),
        "the volume's slices, counted from 0 and without END (default: all)",
        "N|FIRST:END[:STEP]|central|all",
    ),
    "roi": Option(TEXT, "write only this part of each slice", "ROW0:ROW1,COL0:COL1", effect=Effect.NONE),
}
METHOD = {
    "method": Option(
        choice("tv", "fbp", "noise2inverse", fdk="fbp"),
        "tv solves with a prior (the default); fdk is fbp; noise2inverse learns a denoiser from the scan",
        None,
        "tv",
    ),
    "rounds": Option(
        whole(), "the rounds of noise2inverse; 1 is the fastest (default: 4)", "N", 4, needs=("learned",)
    ),
    "training_steps": Option(
        whole(), "the steps that train each round's network (default: 1000)", "N", 1000, needs=("learned",)
    ),
    "network": Option(
        Kind(_network, {}),
        "take the networks from this run's record, and train none",
        "RECORD.json",
        effect=Effect.NONE,
        needs=("learned",),
    ),
    "filter": Option(
        choice("ramp", "shepp-logan", "cosine", "hann"),
        "FBP's window (default: shepp-logan)",
        None,
        "shepp-logan",
        Effect.NONE,
        ("analytic",),
    ),
    "corners": Option(
        SWITCH,
        "let FDK compute the voxels that some views miss sideways (default: in slices under 512 wide)",
        effect=Effect.NONE,
        needs=("analytic", "shared_rays"),
    ),
    "prior": Option(
        _NAMED_PRIORS._replace(check=_prior),
        "what is assumed of the image (default: tv)",
        None,
        "tv",
        needs=_ITERATIVE,
    ),
    "tv": Option(
        _WEIGHT,
        "the prior's weight (default: found from held-out views)",
        "auto|W",
        "auto",
        Effect.NONE,
        _ITERATIVE,
        length_power=1,
    ),
    "strength": Option(
        _POSITIVE,
        "multiply the prior's weight by S; 2 is smoother (default: 1)",
        "S",
        1.0,
        Effect.NONE,
        _ITERATIVE,
    ),
    "tv_3d": Option(
        SWITCH._replace(parsing={"action": "store_const", "const": True}),
        "also tie neighbouring slices together, in a parallel or fan beam",
        default=False,
        needs=(*_ITERATIVE, "independent_rows", "prior_with_axes"),
    ),
    "loss": Option(
        choice("least-squares", "poisson"),
        "how the data are fitted; poisson needs counts (default: least-squares)",
        None,
        "least-squares",
        needs=_ITERATIVE,
    ),
    "weighted": Option(
        SWITCH,
        "weigh each ray by its count (default: yes)",
        None,
        True,
        needs=(*_ITERATIVE, "optional_weights"),
    ),
    "non_negative": Option(
        SWITCH, "keep the image from going below zero (default: yes)", None, True, needs=_ITERATIVE
    ),
    "solver": Option(
        Kind(_solver, {}),
        "a solver of imsolve.solvers (default: auto)",
        "NAME",
        "auto",
        Effect.NONE,
        _ITERATIVE,
    ),
    "subsets": Option(
        whole(),
        "the number of minibatches of views (default: chosen)",
        "K",
        None,
        Effect.NONE,
        (*_ITERATIVE, "minibatches"),
    ),
    "epochs": Option(
        whole(), "the most passes over the data (default: 300)", "N", 300, Effect.NONE, _ITERATIVE
    ),
    "tol": Option(
        number(at_least=0),
        "stop once the image changes by this share (default: 0.002; for a cone beam, 0.01)",
        effect=Effect.NONE,
        needs=_ITERATIVE,
    ),
    "seed": Option(
        whole(0),
        "the seed of the subsets' order, and of training (default: 0)",
        None,
        0,
        Effect.NONE,
        ("random",),
    ),
}
CORRECTIONS = {
    "zingers": Option(SWITCH, "take out stray photons' spots (default: yes)", default=True),
    "stripes": Option(SWITCH, "suppress rings (default: where they are found)"),
    "stripe_strength": Option(
        _POSITIVE,
        "suppress rings, up to S times as wide as usual",
        "S",
        1.0,
        needs=("stripes",),
    ),
    "defects": Option(SWITCH, "leave out pixels that are far off their neighbours (default: where found)"),
    "shifts": Option(
        Kind(_shifts, {}),
        "move each view back by a table of (bins, rows), or by what an alignment finds",
        "FILE|auto|none",
    ),
    "metal": Option(choice("auto", "none"), "find the metal, and fill its trace"),
    "beam_hardening": Option(_WEIGHT, "take b + C b^2 for the line integral b", "auto|C", 0.0),
    "paganin": Option(_POSITIVE, "retrieve the phase, for one material", "DELTA/BETA"),
    "energy": Option(_POSITIVE, "the photons' energy, for --paganin", "KEV"),
    "distance": Option(
        _POSITIVE,
        "from the sample to the detector, for --paganin in a parallel beam",
        "LENGTH",
        length_power=1,
    ),
    "steps": Option(
        Kind(_steps, {"action": "append", "nargs": "+"}),
        "a correction of your own, which runs before the others; this flag may be repeated",
        ("FILE.py:CLASS", "NAME=VALUE"),
        (),
        flags=("--step",),
    ),
    "support": Option(
        Kind(_support, {}), "where the object is: a disc that is fitted, or a mask of the image", "disc|FILE"
    ),
    "upper": Option(
        _WEIGHT, "the largest attenuation; auto is for one material", "auto|VALUE", length_power=-1
    ),
    "directional": Option(
        SWITCH,
        "TV that spares the edges that a limited arc misses (default: with --support or --upper)",
        needs=(*_ITERATIVE, "tv_prior"),
    ),
}
SLABS = {
    "slab": Option(
        whole(), "slices to solve at once (default: 8; of a cone beam, all that fit)", "N", effect=Effect.NONE
    ),
}
STORAGE = {
    "dtype": Option(
        choice("float32", "uint16", "int16", "uint8"),
        "the type of the stored numbers (default: float32; int16 for DICOM)",
        effect=Effect.NONE,
    ),
    "window": Option(
        Kind(_window, {"type": float, "nargs": 2}),
        "the values at the ends of an integer type (default: from the histogram)",
        ("LOW", "HIGH"),
        effect=Effect.NONE,
    ),
    "water": Option(
        _POSITIVE,
        "the attenuation of water, which gives Hounsfield units",
        "VALUE",
        effect=Effect.NONE,
        length_power=-1,
    ),
}
#: The plan always finds these. They are keywords only because a record's settings may be passed back whole.
FOUND = {
    name: Option(Kind(lambda value, name: value, {}), needs=("may_be_given",))
    for name in (
        "field",  # The side of the grid that is solved for. The image is its middle.
        "padding",  # The radius in bins, and the attenuation, of the cylinder that continues truncated views.
        "disc",  # The (x, y, radius) of the support.
        "confined_to",  # "depth", if the object is taken to end with the volume.
        "typical_value",  # The object's attenuation, which sets the scale of a prior that needs one.
        "filling",  # Whether some rays have no weight, and are filled in.
        "row_gaps",  # The (first, end) of each run of detector rows that measure nothing.
        "view_shifts",  # The (bins, rows) by which each view is moved back.
        "metal_mask",  # The fields of the step `Metal`.
        "complete_slices",  # The (first, end) of those that FDK sees in all views, if the others suffer.
        "slabwise",  # Where the solver's state is kept by slabs, the fewest subsets that fit the memory.
        "doubts",  # The warnings from measuring the counts.
    )
}
#: All that decides the image, beside the scan and its geometry.
SETTINGS = IMAGE | PART | METHOD | CORRECTIONS | SLABS | STORAGE | FOUND

MEMORY = {"memory_limit": Option(_POSITIVE, "the most memory that the job may take (default: 8)", "GB")}
OUTPUT = {
    "overwrite": Option(FLAG, "replace files that imsolve did not write, or that were changed"),
    "quiet": Option(FLAG, "print only warnings and errors"),
    "strict": Option(FLAG, "write the result, but exit with status 3 if there was a warning"),
}
JOB = {
    "report": Option(FLAG, "measure the noise, the resolution and the contrast that small features keep"),
    "resume": Option(FLAG, "go on with an unfinished run"),
    "device": Option(Kind(lambda value, name: str(value), {}), DEVICE_HELP, "NAME"),
    "workers": Option(whole(), "start a local Dask cluster", "N"),
    "scheduler": Option(TEXT, "join a Dask cluster", "ADDRESS"),
}
#: How a job runs. None of these changes its image.
RUN_OPTIONS = MEMORY | OUTPUT | JOB
ALL_OPTIONS = GEOMETRY_KEYS | SETTINGS | RUN_OPTIONS

#: The options of `imsolve convert`.
CONVERT = (
    STORAGE
    | PART
    | {
        "binning": Option(whole(), "join K voxels along each axis into one", "K", flags=("--bin",)),
        "pixel_size": Option(
            _POSITIVE, "the width of the volume's voxels (default: what it states)", "LENGTH"
        ),
        "slice_spacing": Option(_POSITIVE, "their height (default: in the stated proportion)", "LENGTH"),
        "unit": Option(TEXT, "the unit of these lengths, such as mm or um", "UNIT"),
        "memory_limit": ALL_OPTIONS["memory_limit"],
    }
)


def described_keywords(options: Mapping[str, Option]) -> list[str]:
    """Return a line of help for each option that has one, under its Python name."""
    return [f"{name}: {option.help}" for name, option in options.items() if option.help]
