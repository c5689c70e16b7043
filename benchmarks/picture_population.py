"""Random blurred pictures: frames that are cut from larger scenes, with noise, and some of them as JPEG."""

from __future__ import annotations

import functools
import io
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import PIL.Image
import scipy.signal
import skimage
from reference import public_data
from timing import in_parallel, table

from imsolve.cli.main import main
from imsolve.operators import SpaceVaryingBlur
from imsolve.operators.blur import field

SIDE, _MARGIN = 112, 16
#: The seeds under 1000 take the first scenes, and set the weight's rule. The others check it.
_SCENES = (
    ("camera", "astronaut", "coffee", "gravel", "brick", "coins", "moon", "page"),
    ("chelsea", "rocket", "grass", "immunohistochemistry", "hubble_deep_field", "text", "kodim05", "kodim06"),
)


class Picture(NamedTuple):
    truth: Any
    seen: Any
    #: A PSF, or the radii of a defocus at the centre and in the corners.
    psf: Any
    #: The file's bytes, if it is a JPEG.
    jpeg: bytes | None


@functools.cache
def scene(name: str) -> Any:
    image = (
        skimage.io.imread(public_data(f"kodak/{name}.png"))
        if "kodim" in name
        else getattr(skimage.data, name)()
    )
    return skimage.util.img_as_float32(skimage.color.rgb2gray(image) if image.ndim == 3 else image)


def picture(seed: int) -> Picture:
    random = np.random.default_rng(seed)
    whole = scene(_SCENES[seed >= 1000][seed % 8])
    top, left = (random.integers(size - SIDE - 2 * _MARGIN + 1) for size in whole.shape)
    wide = whole[top : top + SIDE + 2 * _MARGIN, left : left + SIDE + 2 * _MARGIN]
    frame = (slice(_MARGIN, -_MARGIN),) * 2
    kind = random.choice(["shake", "shake", "disc", "gaussian", "varying"])
    psf: Any
    if kind == "varying":
        psf = random.uniform(0.7, 2), random.uniform(3, 6)
        distance = np.hypot(*(np.indices(wide.shape) - (len(wide) - 1) / 2)) / ((SIDE - 1) / 2**0.5)
        clean = SpaceVaryingBlur.defocus(wide.shape, radius=psf[0] + (psf[1] - psf[0]) * distance)(wide)[
            frame
        ]
    else:
        if kind == "shake":
            with h5py.File(public_data("blur/Levin09.mat")) as file:
                psf = file[file["kernels"][random.integers(8), 0]][()].T
        else:
            psf = (
                field.disc(random.uniform(1.5, 5), 5)
                if kind == "disc"
                else field.gaussian(random.uniform(0.8, 2.5), 9)
            )
        psf = psf / psf.sum()
        clean = scipy.signal.fftconvolve(wide, psf, "same")[frame]
    noisy = clean + random.normal(0, np.exp(random.uniform(np.log(0.002), np.log(0.04))), clean.shape)
    stored, jpeg = np.rint(255 * noisy.clip(0, 1)).astype(np.uint8), None
    if random.random() < 0.3:
        PIL.Image.fromarray(stored).save(buffer := io.BytesIO(), "JPEG", quality=int(random.integers(70, 96)))
        stored, jpeg = np.asarray(PIL.Image.open(buffer)), buffer.getvalue()
    seen = np.float32(stored / 255)
    return Picture(wide[frame], seen, psf, jpeg)


def _score(seed: int) -> tuple[bool, float, float]:
    """Return whether it is a JPEG, and the default's dB above the input and under the best weight."""
    case = picture(seed)

    def psnr(image: Any) -> float:
        return float(-10 * np.log10(np.mean((image - case.truth) ** 2)))

    with tempfile.TemporaryDirectory() as name:
        given, out = Path(name, "a.jpg" if case.jpeg else "a.png"), Path(name, "x.npy")
        if case.jpeg:
            given.write_bytes(case.jpeg)
        else:
            PIL.Image.fromarray(np.rint(255 * case.seen).astype(np.uint8)).save(given)
        np.save(Path(name, "psf.npy"), case.psf)
        blur = ("--defocus", *case.psf) if isinstance(case.psf, tuple) else ("--psfs", Path(name, "psf.npy"))

        def deblurred(*flags: Any) -> float:
            assert (
                main([str(word) for word in ("deblur", given, "--out", out, "--quiet", *blur, *flags)]) == 0
            )
            return psnr(np.load(out))

        default = deblurred()
        noise = json.loads(out.with_suffix(".json").read_text())["findings"][0]["noise"]
        scores = {0: deblurred("--noise", noise)}
        # Weights double or halve until the best has a neighbour on each side. A parabola then finds the peak.
        while True:
            best = max(scores, key=scores.__getitem__)
            if abs(best) > 5 or not (missing := {best - 1, best + 1} - scores.keys()):
                break
            scores[max(missing)] = deblurred("--noise", noise, "--strength", 2.0 ** max(missing))
    before, at, after = (scores.get(best + step, scores[best]) for step in (-1, 0, 1))
    peak = at + (after - before) ** 2 / 8 / max(2 * at - before - after, 1e-9)
    return case.jpeg is not None, default - psnr(case.seen), max(peak - default, 0.0)


def weights() -> str:
    """Run `imsolve deblur` at its defaults on 100 pictures."""
    public_data("blur/Levin09.mat")
    scores = np.array(in_parallel(_score, range(2000, 2100)))
    rows = []
    for name, chosen in (("PNG", scores[:, 0] == 0), ("JPEG", scores[:, 0] == 1), ("All", scores[:, 0] >= 0)):
        gains, losses = scores[chosen, 1:].T
        rows.append(
            (
                name,
                f"{np.sum(losses <= 0.5)} of {len(losses)}",
                losses.mean(),
                losses.max(),
                gains.mean(),
                gains.min(),
            )
        )
    header = (
        "Pictures",
        "Within 0.5 dB of the best weight",
        "Mean loss",
        "Largest",
        "Mean gain on the input",
        "Least",
    )
    return table(header, rows)
