"""A seeded population of scans: random objects, geometries and doses, with none, one or two faults.

Projections are exact chords through ellipsoids, so they owe nothing to the product's projectors.
"""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cone_oracles import circle
from ellipsoids import along

import imsolve
from imsolve.ct.survey.alignment import without_translation

DARK = 100
#: A warning names a fault if it has one of these words.
FAULTS = (
    "weak pixels", "stuck pixels", "gains", "gaps", "clipping", "borders", "blank views", "dim views",
    "drift", "dim source", "zingers", "jitter", "metal",
)  # fmt: skip
#: Only these faults may be left in the image, and only with this warning.
WARNINGS = {
    "gains": "some rings will remain",
    "gaps": "Detail that lay in this gap is lost",
    "clipping": "of the rays are clipped",
    "metal": "metal stops some of the rays",
}


def voxels(parts, shape):
    """Return the mean of the ellipsoids over eight points in each voxel."""
    total = np.zeros(shape)
    for shift in np.ndindex(2, 2, 2):
        z, y, x = np.ix_(*(np.arange(n) - n / 2 + 0.25 + d / 2 for n, d in zip(shape, shift, strict=True)))
        for at, radii, attenuation in parts:
            a, b, c = np.broadcast_to(radii, 3)
            total += attenuation * (
                ((x - at[0]) / a) ** 2 + ((y + at[1]) / b) ** 2 + ((z - at[2]) / c) ** 2 <= 1
            )
    return total / 8


class Case:
    """One seed's scanner, object and faults. A pixel is 1 at the axis."""

    def __init__(self, seed, faults=None):
        random = self.random = np.random.default_rng([23, seed])
        self.seed = seed
        self.beam = ("parallel", "fan", "cone", "cone", "helix")[seed % 5]
        self.method = "tv" if self.beam == "helix" or random.random() < 0.5 else "fbp"
        is_volume = self.beam in ("cone", "helix")
        self.bins = int(random.integers(44, 65) if is_volume else random.integers(64, 145))
        self.rows = {
            "parallel": random.choice([1, 6]),
            "fan": 1,
            "cone": random.integers(20, 49),
            "helix": 20,
        }[self.beam]
        self.source = 1e6 if self.beam == "parallel" else random.uniform(2.5, 6) * self.bins
        arc = {"parallel": random.choice([180, 360]), "helix": 720}.get(
            self.beam, random.choice([360, 360, 220])
        )
        views = int(random.uniform(1.3, 2.2) * self.bins * (1.5 if self.beam == "helix" else 1))
        self.degrees = random.uniform(0, 360) + np.arange(views) * arc / views
        self.offset = random.uniform(-2, 2)
        self.pitch = 12.0 if self.beam == "helix" else 0.0
        self.photons = 10 ** random.uniform(3.3, 4.6)
        self.parts = self._object()
        self.faults = tuple(random.choice(list(FAULTS), random.choice(3), replace=False).tolist())
        self.faults = self.faults if faults is None else faults
        reach = 0.2 * self.bins
        self.metal = [
            ((*random.uniform(-reach, reach, 2), 0), radius, 7 / radius)
            for radius in random.uniform(0.04, 0.06, 2) * self.bins
        ]
        self.shifts = random.normal(0, random.uniform(1, 3), (views, 2)) * (1, self.rows > 8)
        # No data show a move of the whole object, so the shifts hold none.
        turning = np.column_stack([np.cos(np.deg2rad(self.degrees)), np.sin(np.deg2rad(self.degrees))])
        self.shifts -= self.shifts.mean(0)
        self.shifts[:, 0] -= turning @ np.linalg.lstsq(turning, self.shifts[:, 0])[0]

    def _object(self):
        random, reach = self.random, self.random.uniform(0.3, 0.42) * self.bins - 2
        height = 0.4 * self.rows if self.rows > 8 else 3.0
        density, kind = random.uniform(0.3, 1.0) / reach, random.choice(["body", "rod", "tube", "balls"])
        place = (*random.uniform(-1.5, 1.5, 2) * random.choice(2), 0)  # Half of them lie exactly on the axis.
        outer = {
            "body": [
                (place, (reach, random.uniform(0.6, 1) * reach, max(1.1 * height, 0.6 * reach)), density)
            ],
            "rod": [(place, (reach, reach, 1e3), density)],
            "tube": [
                (place, (reach, reach, 1e3), 2 * density),
                (place, (0.85 * reach, 0.85 * reach, 1e3), -2 * density),
            ],
            "balls": [],
        }[kind]
        places = random.uniform(-1, 1, (6, 3)) * (0.45 * reach, 0.45 * reach, 0.6 * height * (self.rows > 1))
        radii = random.uniform(0.1, 0.25, 6) * reach + 1
        return outer + [
            (at, radius, random.uniform(0.5, 2) * density) for at, radius in zip(places, radii, strict=True)
        ]

    def integrals(self, faults):
        vectors = circle(np.deg2rad(self.degrees), 2.0, self.source, 2 * self.source).reshape(-1, 4, 3)
        turns = (self.degrees - self.degrees.mean()) / 360
        vectors[:, :2, 2] += self.pitch * turns[:, None]
        moves = (self.offset, 0) - self.shifts * ("jitter" in faults)
        vectors[:, 1] += np.einsum("vi,vij->vj", moves, vectors[:, 2:])
        parts = self.parts + self.metal * ("metal" in faults)
        return along(parts, vectors.reshape(-1, 12), (self.rows, self.bins), self.source)

    def frames(self, faults):
        """Return the counts, the flats and the darks."""
        random, views, shape = (
            np.random.default_rng([24, self.seed]),
            len(self.degrees),
            (self.rows, self.bins),
        )
        beam = self.photons * (1 - 0.2 * np.linspace(-1, 1, self.bins) ** 2) * random.normal(1, 0.03, shape)
        brightness, gains = np.ones(views), np.ones(shape)
        spots = [
            np.s_[row : row + random.integers(1, 3), column : column + random.integers(1, 3)]
            for row, column in random.integers(0, shape, (2 + self.rows // 8, 2))
        ]
        some_views = random.choice(views, random.integers(1, 4), replace=False)
        if "weak pixels" in faults:
            for spot in (*spots, np.s_[:, random.integers(self.bins)]):
                gains[spot] = random.choice([random.uniform(0.4, 0.9), random.uniform(1.1, 1.3)])
        if "gains" in faults:
            gains *= random.normal(
                1, random.uniform(0.005, 0.03), shape if random.random() < 0.5 else self.bins
            )
        if "borders" in faults:
            width = random.integers(1, 4)
            beam[:, :width] = beam[:, -width:] = 0
            if self.rows > 8:
                beam[:width] = beam[-width:] = 0
        if "drift" in faults:
            brightness *= np.linspace(1, random.uniform(0.75, 0.95), views) * random.normal(1, 0.01, views)
        if "dim source" in faults:
            brightness *= random.uniform(0.7, 0.95)
        if "dim views" in faults:
            brightness[(some_views + 7) % views] *= random.uniform(0.4, 0.85, len(some_views))
        due = beam * gains * brightness[:, None, None] * np.exp(-self.integrals(faults))
        if "blank views" in faults:  # The shutter was closed, or the sample was out.
            due[some_views] = beam * random.choice(2)

        def read(photons):
            return random.poisson(photons) + random.normal(DARK, 3, photons.shape)

        data, flat, dark = read(due), read(np.tile(beam, (20, 1, 1))), read(np.zeros((5, *shape)))
        if "stuck pixels" in faults:
            for spot in spots:
                data[(slice(None), *spot)] = random.choice([DARK + 0.1 * self.photons, 1.2 * self.photons])
        if "zingers" in faults:
            data[random.random(data.shape) < 5e-4] += 0.5 * self.photons
        if "gaps" in faults:
            row, column, value = *random.integers(1, np.maximum(shape, 2)), random.choice([0, 65535])
            for frames in (data, flat):
                frames[:, :, column : column + 2] = value
                frames[:, row : row + 2 * (self.rows > 8)] = value
        ceiling = random.uniform(0.55, 0.8) * self.photons if "clipping" in faults else 65535
        return [np.clip(np.round(frames), 0, ceiling).astype("u2") for frames in (data, flat, dark)]

    @property
    def keys(self):
        keys = {"angles": self.degrees, "angle_unit": "degrees", "view_axis": 0, "method": self.method}
        if self.beam == "parallel":
            return keys | {"beam": "parallel"}
        lengths = {"source_origin": self.source, "source_detector": 2 * self.source, "detector_spacing": 2.0}
        return keys | lengths | {"beam": "fan" if self.beam == "fan" else "cone", "pitch": self.pitch or None}

    @property
    def true_settings(self):
        """These leave the product nothing to find, or to correct."""
        offset = self.offset * (1 if self.beam == "parallel" else 2)
        known = {"detector_offset": offset, "sense": "stated", "air": "ignore", "saturation": 65535}
        return known | {
            "stripes": False,
            "defects": False,
            "zingers": False,
            "tilt": 0 if self.rows > 1 else None,
        }

    def shift_errors(self, plan):
        """Return the root mean square error of a plan's shifts, across the axis and along it."""
        geometry = plan.pipeline.geometries[0]
        errors = np.array(plan.found.view_shifts) - self.shifts
        errors[:, 0] -= geometry.detector_offset / geometry.detector_spacing - self.offset
        return np.sqrt(np.mean(without_translation(errors, geometry) ** 2, axis=0))

    def error(self, volume):
        """Return the relative error within the field, away from the end slices and from any metal."""
        volume = volume.reshape(-1, *volume.shape[-2:])
        depth, side, _ = volume.shape
        inside = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < 0.45 * self.bins
        inside = inside & (np.abs(np.arange(depth) - (depth - 1) / 2) <= 0.35 * depth + 0.5)[:, None, None]
        if "metal" in self.faults:
            inside &= voxels([(at, radius + 3, 1) for at, radius, _ in self.metal], volume.shape) == 0
        due = voxels(self.parts, volume.shape)
        return float(np.linalg.norm((volume - due)[inside]) / np.linalg.norm(due[inside]))

    def reconstruct(self, faults, **options):
        """Return the volume's error, the warnings, and the record."""
        data, flat, dark = self.frames(faults)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            out = Path(folder, "volume.npy")
            record = imsolve.reconstruct(data, out, flat=flat, dark=dark, quiet=True, **self.keys | options)
            return self.error(np.load(out)), record["warnings"], record


class Outcome(NamedTuple):
    seed: int
    beam: str
    method: str
    faults: tuple
    #: The error, over that with the true settings if it is clean, or else over that of its clean twin.
    ratio: float
    warnings: list
    #: If the error is large, its ratio to that with the true geometry and no correction.
    harm: float

    @property
    def is_named(self):
        return any(WARNINGS[fault] in " ".join(self.warnings) for fault in self.faults if fault in WARNINGS)

    @property
    def holds(self):
        if not self.faults:
            return self.ratio <= 1.05 and not self.warnings
        return self.ratio <= 1.3 or (self.is_named and self.harm <= 1.3)


def outcome(seed, faults=None):
    case = Case(seed, faults)
    error, said, _ = case.reconstruct(case.faults)
    ratio = error / case.reconstruct((), **{} if case.faults else case.true_settings)[0]
    harm = error / case.reconstruct(case.faults, **case.true_settings)[0] if ratio > 1.3 else 0.0
    return Outcome(seed, case.beam, case.method, case.faults, ratio, said, harm)
