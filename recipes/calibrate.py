"""Find what is unknown of an operator from the data that it reconstructs, with `imsolve.calibrate`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from report import psnr, save

import imsolve
from imsolve.data import head_slice
from imsolve.operators import NUFFT, Convolution, Operator, ParallelBeam
from imsolve.priors import TV

#: A function that makes the operator, the values that were stated, and the true ones.
Instrument = tuple[Callable[..., Operator], dict[str, Any], dict[str, Any]]


def scanner(size: int) -> Instrument:
    """Return a CT scanner whose axis is off its detector's middle, and whose stage misses its angles."""
    stated = np.arange(size) * 2 * np.pi / (size + 1)

    def make(offset: Any, turns: Any) -> Operator:
        # The first angle is held, since turning all views would only turn the image.
        angles = stated + np.append(0, np.asarray(turns))
        return ParallelBeam((size, size), angles, 3 * size // 2, detector_offset=offset)

    turns = np.random.default_rng(0).normal(0, 0.02, size - 1)
    return make, {"offset": 0.0, "turns": 0 * turns}, {"offset": 1.4, "turns": turns}


def radial_mri(size: int) -> Instrument:
    """Return radial MRI whose gradients lag, so that each sample lies further along its spoke."""
    angles, radii = np.arange(size) * np.pi / size, np.arange(-size, size)[:, None] / 2
    spokes = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]
    return lambda delay: NUFFT((size, size), (radii + float(delay)) * spokes), {"delay": 0.0}, {"delay": 0.3}


def lens(size: int) -> Instrument:
    """Return a Gaussian blur that is wider than was thought."""

    def make(width: Any) -> Operator:
        profile = np.exp(-(np.arange(-7, 8) ** 2) / (2 * float(width) ** 2))
        return Convolution((size, size), np.outer(profile, profile) / profile.sum() ** 2)

    return make, {"width": 1.0}, {"width": 1.7}


INSTRUMENTS = {"ct": scanner, "mri": radial_mri, "blur": lens}


def run(name: str, size: int) -> None:
    make, stated, true = INSTRUMENTS[name](size)
    head = head_slice(size)
    clean = make(**true)(head)
    noise = np.random.default_rng(1).normal(size=(*clean.shape, 2)) @ [1, 1j if name == "mri" else 0]
    b = clean + 0.01 * clean.std() * noise
    found = imsolve.calibrate(make, stated, b, TV)
    print(found.reason)
    for key, value in true.items():
        before, after = (np.sqrt(np.mean((one[key] - value) ** 2)) for one in (stated, found.parameters))
        print(f"{key}: off by {before:.4f} as stated, and by {after:.4f} as found")

    A = make(**stated)
    images = {"As stated": imsolve.solve(A, b, TV(imsolve.choose_weight(A, b, TV))).x, "Calibrated": found.x}
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    for panel, (title, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        panel.imshow(image.real, cmap="gray", vmin=0, vmax=head.max())
        panel.set_title(f"{title}: {psnr(image.real, head):.1f} dB")
        panel.set_axis_off()
    save(figure, f"calibrate_{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instrument", choices=INSTRUMENTS)
    parser.add_argument("--size", type=int, default=48, help="the image's side in pixels")
    options = parser.parse_args()
    run(options.instrument, options.size)
