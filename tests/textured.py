"""Scans of objects with texture. They are projected on a grid twice as fine as the one that is solved for."""

from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from imsolve.operators import ConeBeam, ParallelBeam

THICKEST = 2.0  # The line integral along a diameter of solid material.


def binned(values, axes):
    for axis in axes:
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], 2), axis) / 2
    return values


def _field(random, shape, widths):
    """Return smooth noise of unit variance."""
    field = scipy.ndimage.gaussian_filter(random.standard_normal(shape, np.float32), widths, mode="wrap")
    return field / field.std()


def _radii(shape):
    y, x = np.ogrid[-1 : 1 : shape[1] * 1j, -1 : 1 : shape[2] * 1j]
    return np.hypot(y, x)


def rock(random, shape):
    """Return grains of two minerals, which are mottled, with open pores between them."""
    grains = np.where(_field(random, shape, 7) > 0.5, 1.3, 0.9) * (1 + 0.06 * _field(random, shape, 2.5))
    return grains * (_field(random, shape, 5) < 1.2) * (_radii(shape) < 0.88)


def bone(random, shape):
    """Return struts in marrow, within a shell, within soft tissue."""
    radii = _radii(shape) + 0.02 * _field(random, shape, 14)
    soft = 0.5 + 0.04 * _field(random, shape, 4)
    is_strut = np.abs(_field(random, shape, (10, 6, 6))) < 0.3
    is_bone = (radii < 0.62) & (is_strut | (radii > 0.5))
    return np.where(is_bone, 1.5 + 0.1 * _field(random, shape, 3), soft) * (radii < 0.88)


def composite(random, shape):
    """Return plies of fibres in a resin, which run along the rows and along the columns in turn."""
    is_even = (np.arange(shape[0]) // 24 % 2 == 0)[:, None, None]
    fibres = np.where(is_even, _field(random, shape, (2.5, 2.5, 20)), _field(random, shape, (2.5, 20, 2.5)))
    resin = 0.8 + 0.05 * _field(random, shape, 8)
    return (resin + 0.6 * np.clip(2 * (fibres - 0.8), 0, 1)) * (_radii(shape) < 0.88)


OBJECTS = {"rock": rock, "bone": bone, "composite": composite}


def balls(random, fine, diameters, count, slices=slice(None)):
    """Return, for each diameter in coarse voxels, a mask of so many balls that lie apart in solid parts."""
    taken, masks = scipy.ndimage.minimum_filter(fine, 5) <= 0, {}
    for diameter in sorted(diameters, reverse=True):
        reach = diameter + 2
        is_free = ~scipy.ndimage.maximum_filter(taken, 2 * reach - 3, mode="constant", cval=True)
        is_free[np.setdiff1d(np.arange(len(fine)), np.arange(len(fine))[slices])] = False
        masks[diameter] = np.zeros(fine.shape, bool)
        places = np.ogrid[tuple(map(slice, fine.shape))]
        for _ in range(count):
            if not (free := np.flatnonzero(is_free)).size:
                break
            centre = np.unravel_index(random.choice(free), fine.shape)
            squares = sum(
                (place - at - random.uniform(-0.5, 0.5)) ** 2
                for place, at in zip(places, centre, strict=True)
            )
            masks[diameter] |= squares <= diameter**2
            is_free &= squares > (2 * reach + 4) ** 2
            taken |= squares <= (reach + 4) ** 2
    return masks


class Rig(NamedTuple):
    """A scanner whose bins are as wide as the coarse voxels at the axis. Lengths are in those voxels."""

    shape: tuple[int, int, int]
    views: int
    is_cone: bool = True

    @property
    def fine_shape(self):
        return tuple(2 * size for size in self.shape)

    @property
    def degrees(self):
        return np.arange(self.views) * (360 if self.is_cone else 180) / self.views

    @property
    def keys(self) -> dict[str, Any]:
        """What `imsolve.reconstruct` needs beside the counts and their flat."""
        keys = {"angles": self.degrees, "detector_offset": 0, "tilt": 0, "values": "counts", "dark": 0}
        if not self.is_cone:
            return keys | {"beam": "parallel"}
        far = 3 * self.shape[2]
        return keys | {
            "beam": "cone",
            "source_origin": far,
            "source_detector": 2 * far,
            "detector_spacing": 2,
        }

    def made(self, kind, seed=0):
        """Return an object on the fine grid, as attenuation. In a cone beam it has air above and below."""
        fine = OBJECTS[kind](np.random.default_rng(seed), self.fine_shape).astype(np.float32)
        if self.is_cone:
            fine[:8] = fine[-8:] = 0
        return fine * np.float32(THICKEST / self.shape[2])

    def transmission(self, fine):
        """Return the share of the photons that reach each bin, as (views, rows, bins)."""
        angles, (depth, _, side) = np.deg2rad(self.degrees), fine.shape
        if self.is_cone:
            far = 3 * self.shape[2]
            integrals = ConeBeam(fine.shape, angles, (depth, side), 1.0, far, 2 * far, 0.5)(fine)
        else:
            integrals = ParallelBeam((side, side), angles, side, 0.5, pixel_size=0.5)(fine).swapaxes(0, 1)
        return binned(np.exp(-integrals), (1, 2))


def counts(transmission, photons, seed=0):
    """Return noisy counts. One seed gives the same noise on objects that differ a little."""
    mean = photons * transmission
    noise = np.random.default_rng(seed).standard_normal(mean.shape, np.float32)
    return np.maximum(np.rint(mean + np.sqrt(mean) * noise), 1).astype(np.float32)
