"""What the default command keeps of pores of 3 voxels. It uses only what earlier commits have too."""

from __future__ import annotations

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import imsolve

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import textured

DOSES = 300, 1500, 10000
_SEED = 39  # The method was designed on another.


def _scores(rig: textured.Rig, kind: str) -> list[list[float]]:
    solid, depth = rig.made(kind, _SEED), rig.shape[0]
    kept = slice(depth // 4, depth - depth // 4)
    pores = textured.balls(np.random.default_rng(0), solid, [3], 24, slice(2 * kept.start, 2 * kept.stop))[3]
    truth, added = (textured.binned(fine, (0, 1, 2)) for fine in (solid * ~pores, -solid * pores))
    transmissions = [rig.transmission(fine) for fine in (solid * ~pores, solid)]
    is_inside = np.hypot(*np.indices(truth.shape[1:]) - (rig.shape[1] - 1) / 2) < 0.42 * rig.shape[1]

    def porosity(x: Any) -> float:
        """Return the share of the voxels that have under half of the material's usual value."""
        return float(np.mean(x[kept, is_inside] < np.median(truth[kept, is_inside]) / 2))

    rows = []
    for photons in DOSES:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            images, found = list[Any](), dict[str, Any]()
            for transmission in transmissions:  # The twin without the pores has the same noise and weight.
                out, counts = Path(folder, f"{len(images)}.npy"), textured.counts(transmission, photons)
                record = imsolve.reconstruct(counts, out, flat=photons, quiet=True, **rig.keys, **found)
                shared = ("tv", "image_noise", "contrast", "loss")
                found = {name: value for name in shared if (value := record["settings"].get(name))}
                images.append(np.load(out))
        psnr = 10 * np.log10(truth.max() ** 2 / np.mean((images[0] - truth)[kept] ** 2))
        share = np.sum((images[0] - images[1]) * added) / np.sum(added**2)
        rows.append([float(share), float(psnr), porosity(images[0]) - porosity(truth)])
    return rows


def scores(is_cone: bool) -> list[Any]:
    """Return (doses, materials, 3): the contrast that is kept, the PSNR, and the error of the porosity."""
    rig = textured.Rig((24, 96, 96), 150) if is_cone else textured.Rig((8, 320, 320), 300, is_cone=False)
    return np.swapaxes([_scores(rig, kind) for kind in textured.OBJECTS], 0, 1).tolist()
