"""A seeded population of scans like a facility's, with none, one or two faults. A pixel is 1 at the axis.

The detector blurs the intensity and integrates it over its pixels. The beam is uneven, and the flats are
noisy.
"""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
from cone_oracles import circle
from solids import ball, densities, path_lengths, plate, rod

import imsolve

SAMPLES = ("rock", "foam", "fibres", "tube", "plate", "cell", "tissue")
FAULTS = (
    "rings", "weak pixels", "white spots", "source drift", "dim source", "blank views", "jitter", "creep",
    "hardening", "metal", "tilt", "arc", "clipping", "gaps",
)  # fmt: skip
#: These faults lose data, so the right warning excuses them.
LOSSES = {"clipping": "of the rays are clipped", "gaps": "Detail that lay in this gap is lost"}
_DARK, _MARGIN, _FINE = 100, 2, (2, 3)
_ENERGIES = np.linspace(0.45, 1.9, 8)  # These are multiples of the mean energy.


class Scene:
    """One seed's scanner, sample and faults. `fixed` replaces any of the choices that the seed makes."""

    def __init__(self, seed, **fixed):
        random = self.random = np.random.default_rng([38, seed])
        self.seed = seed

        def choose(name, value):
            setattr(self, name, fixed.pop(name, value))

        choose("sample", SAMPLES[seed % len(SAMPLES)])
        choose("beam", random.choice(["parallel", "parallel", "parallel", "fan", "cone"]))
        turn = random.choice(["half", "half", "full", "offset"])
        choose("turn", turn if self.beam == "parallel" or random.random() < 0.5 else "full")
        is_cut = self.sample == "tissue" or random.random() < 0.15
        choose("is_interior", is_cut and self.turn != "offset")
        choose("bins", int(random.integers(96, 161) if self.beam == "cone" else random.integers(128, 257)))
        choose("rows", {"parallel": random.choice([1, 4, 8, 8, 24]), "fan": 1, "cone": 24}[self.beam])
        choose("method", random.choice(["fbp", "fbp", "fbp", "tv"]))
        # The depth is the line integral through the middle. A faint sample is given a higher dose.
        choose("depth", 10 ** random.uniform(-0.6, 0.4) * (1 + self.is_interior))
        choose(
            "photons",
            min(10 ** random.uniform(3.6, 4.5) * (1 + 3 * self.is_interior) / min(self.depth, 1), 5e4),
        )
        self.source = 1e6 if self.beam == "parallel" else random.uniform(3, 6) * self.bins
        fan = 0 if self.beam == "parallel" else np.degrees(self.bins / self.source) + 2
        views = int(random.uniform(1.2, 1.8) * self.bins)
        self.degrees = np.arange(views) * (180 + fan if self.turn == "half" else 360) / views
        aside = random.uniform(0.25, 0.38) * random.choice([-1, 1]) if self.turn == "offset" else 0
        self.centre = (self.bins - 1) / 2 + self.bins * (aside or random.uniform(-0.04, 0.04))
        self.reach = self.bins * (0.5 + abs(aside) if aside else 0.46)
        self.radius = self.reach * (
            random.uniform(1.25, 2.4) if self.is_interior else random.uniform(0.65, 0.92)
        )
        self.solids = np.array(getattr(self, f"_{self.sample}")(), float)
        possible = [fault for fault in FAULTS if fault != "tilt" or self.rows > 16]
        choose("faults", tuple(random.choice(possible, random.choice(3), replace=False).tolist()))
        assert not fixed, fixed
        middle = path_lengths(self.solids, self._vectors(())[:: views // 8], 1, self.bins)[0]
        self.solids[:, 2] *= self.depth / np.percentile(middle, 98)
        self.metal = np.array(
            [
                ball((*random.uniform(-0.45, 0.45, 2) * min(self.radius, self.reach), 0), size, 12 / size, 1)
                for size in random.uniform(0.03, 0.06, 2) * self.reach
            ]
        )

    def _inclusions(self, count, radius, sizes, density, x=0.0, y=0.0, are_fibres=False):
        random, kept = self.random, np.empty((0, 4))
        for size in np.sort(np.exp(random.uniform(*np.log(sizes), int(count))))[::-1]:
            distance, angle = (radius - size - 1) * np.sqrt(random.random()), random.uniform(0, 2 * np.pi)
            z = 0 if are_fibres else random.uniform(-1, 1) * (self.rows / 2 + size + 3)
            at = x + distance * np.cos(angle), y + distance * np.sin(angle), z
            if np.all(np.linalg.norm(kept[:, :3] - at, axis=1) > kept[:, 3] + size + 0.7):
                kept = np.vstack([kept, (*at, size)])
        return [
            rod(*one[:2], one[3], density) if are_fibres else ball(one[:3], one[3], density) for one in kept
        ]

    def _porous(self, area_of_a_pore, sizes, density, are_fibres=False):
        x, y = self.random.uniform(-0.05, 0.05, 2) * self.reach
        count = min(self.radius**2 / area_of_a_pore * (1 if are_fibres else 1 + self.rows / 12), 900)
        holes = self._inclusions(count, self.radius, sizes, density, x, y, are_fibres)
        return [rod(x, y, self.radius, 1), *holes]

    def _rock(self):
        return self._porous(35, (1.3, 8), -1)

    def _foam(self):
        return self._porous(2, (3, 12), -1)

    def _fibres(self):
        return self._porous(20, (2, 3.5), 0.8, are_fibres=True)

    def _tissue(self):
        return self._porous(250, (2, 9), 0.3)

    def _tube(self):
        wall = self.random.uniform(1.5, 6)
        grains = self._inclusions(self.radius**2 / 90, self.radius - wall, (2.5, 9), 0.7)
        return [rod(0, 0, self.radius, 1), rod(0, 0, self.radius - wall, -1), *grains]

    def _plate(self):
        turn, thickness = self.random.uniform(0, np.pi), self.random.uniform(0.12, 0.3) * self.reach
        places = self.random.uniform(-1, 1, (30, 3)) * (0.9 * self.radius, 0.3 * thickness, self.rows / 2 + 2)
        places[:, :2] = places[:, :2] @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
        vias = [ball(at, self.random.uniform(0.1, 0.2) * thickness, 1.5) for at in places]
        return [plate(0, 0, 1.94 * self.radius, thickness, 1, turn), *vias]

    def _cell(self):
        """Return the wound layers of a battery in its can. Half of them lie exactly on the axis."""
        x, y = self.random.uniform(-3, 3, 2) * self.random.choice(2)
        pitch, flatness = self.random.uniform(6, 14), self.random.uniform(0.97, 1)
        solids = [rod(x, y, self.radius, 2), rod(x, y, self.radius - 2.5, -1.7)]
        for radius in np.arange(self.radius - 6, 1.5 * pitch, -pitch):
            solids += [rod(x, y, radius, 0.7, flatness), rod(x, y, radius - 0.45 * pitch, -0.7, flatness)]
        return solids + self._inclusions(12, 0.9 * min(self.radius, self.reach), (1.5, 3), 0.8, x, y)

    def shifts(self, faults):
        """Return by how many (bins, rows) each view's shadow lies towards higher numbers."""
        random, time = np.random.default_rng([39, self.seed]), np.linspace(0, 1, len(self.degrees))[:, None]
        jitter = random.normal(0, random.uniform(0.4, 2), (len(time), 2))
        creep = random.uniform(1.5, 4) * random.choice([-1, 1], 2) * time ** random.uniform(0.7, 2.5)
        shifts = (jitter * ("jitter" in faults) + creep * ("creep" in faults)) * (1, 0.5 * (self.rows > 16))
        return shifts - shifts.mean(0)

    def _vectors(self, faults):
        random = np.random.default_rng([40, self.seed])
        stretch, tilt = random.uniform((0.01, 0.7), (0.025, 2)) * random.choice([-1, 1], 2)
        degrees = self.degrees + (self.degrees - self.degrees.mean()) * stretch * ("arc" in faults)
        vectors = circle(np.deg2rad(degrees), 2.0, self.source, 2 * self.source).reshape(-1, 4, 3)
        sin, cos = (part(np.deg2rad(tilt) * ("tilt" in faults)) for part in (np.sin, np.cos))
        vectors[:, 2:] = np.array([[cos, sin], [-sin, cos]]) @ vectors[:, 2:]
        moves = ((self.bins - 1) / 2 - self.centre, 0) - self.shifts(faults)
        vectors[:, 1] += np.einsum("vi,vij->vj", moves, vectors[:, 2:])
        return vectors

    def transmission(self, faults):
        """Return the share of the beam that each pixel of (views, rows, bins) gets, with no noise."""
        vectors = self._vectors(faults) / np.array([1, 1, *_FINE[::-1]])[:, None]
        shape = [
            (count + 2 * _MARGIN) * fine for count, fine in zip((self.rows, self.bins), _FINE, strict=True)
        ]
        solids = np.vstack([self.solids, self.metal]) if "metal" in faults else self.solids
        body, metal = path_lengths(solids, vectors, *shape)
        if (
            "hardening" in faults
        ):  # Kramers' law behind a filter, and photoelectric absorption beside scatter.
            spectrum = (2 - _ENERGIES) * np.exp(-0.25 / _ENERGIES**3)
            factors = 0.45 + 0.55 / _ENERGIES**3
            spectrum, factors = spectrum / spectrum.sum(), factors * spectrum.sum() / (spectrum @ factors)
            passed = sum(
                np.float32(share) * np.exp(np.float32(-factor) * body)
                for share, factor in zip(spectrum, factors, strict=True)
            )
        else:
            passed = np.exp(-body)
        passed = scipy.ndimage.gaussian_filter(
            passed * np.exp(-metal), (0, *(0.5 * np.array(_FINE))), truncate=3
        )
        pixels = passed.reshape(len(passed), -1, _FINE[0], self.bins + 2 * _MARGIN, _FINE[1]).mean((2, 4))
        return pixels[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    def frames(self, faults):
        """Return the counts, the flats and the darks. The noise hardly depends on the faults."""
        random, views, shape = (
            np.random.default_rng([41, self.seed]),
            len(self.degrees),
            (self.rows, self.bins),
        )
        beam = (
            self.photons
            * np.exp(-0.2 * np.linspace(-1.2, 0.8, self.bins) ** 2)
            * random.normal(1, 0.02, shape)
        )
        noises = [random.standard_normal((count, *shape), np.float32) for count in (views, 30, 8)]
        brightness, gains, scale = np.ones(views), np.ones(shape), 1.0
        if "rings" in faults:
            gains *= random.normal(
                1, random.uniform(0.003, 0.015), shape if random.random() < 0.7 else self.bins
            )
        if "weak pixels" in faults:
            for row, column in random.integers(0, shape, (3 + self.rows // 3, 2)):
                spot = np.s_[row : row + random.integers(1, 3), column : column + random.integers(1, 3)]
                gains[spot] = random.choice([random.uniform(0.5, 0.92), random.uniform(1.08, 1.3)])
        if "source drift" in faults:
            brightness *= np.linspace(1, random.uniform(0.8, 0.97), views) * random.normal(1, 0.005, views)
        if "dim source" in faults:  # The dose stays, so that the clean twin has the same noise.
            scale = random.uniform(0.4, 0.95)
        due = beam * gains * brightness[:, None, None] * self.transmission(faults)
        if "blank views" in faults:  # The shutter was closed, or the sample was out.
            due[random.choice(views, random.integers(1, 4), replace=False)] = beam * random.choice(2)
        data, flat, dark = (
            mean + _DARK + np.sqrt(mean + 4) * noise
            for mean, noise in zip((due, beam, 0), noises, strict=True)
        )
        data = _DARK + scale * (data - _DARK)
        if "white spots" in faults:
            share = 10 ** random.uniform(-3.3, -2)
            for frames in (data, flat, dark):
                frames += (
                    (random.random(frames.shape) < share)
                    * random.uniform(0.3, 2, frames.shape)
                    * self.photons
                )
        if "gaps" in faults:
            row, column = random.integers(1, np.maximum(shape, 2))
            for frames in (data, flat):
                frames[:, :, column : column + 2] = frames[:, row : row + 2 * (self.rows > 16)] = 0
        ceiling = random.uniform(0.75, 0.95) * self.photons if "clipping" in faults else 65535
        return [np.clip(np.round(frames), 0, ceiling).astype("u2") for frames in (data, flat, dark)]

    @property
    def keys(self):
        keys = {"angles": self.degrees, "angle_unit": "degrees", "view_axis": 0, "beam": str(self.beam)}
        lengths = {"source_origin": self.source, "source_detector": 2 * self.source, "detector_spacing": 2.0}
        return keys | {"method": str(self.method)} | ({} if self.beam == "parallel" else lengths)

    def error(self, volume, faults):
        """Return the relative error within the field, away from the end slices and from any metal.

        A sample that moved has no true place, and a spectrum has no true attenuation. So then the best shift
        and the best scale are taken.
        """
        volume = volume.reshape(-1, *volume.shape[-2:]).astype(float)
        depth, side, _ = volume.shape
        inside = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < min(self.reach - 2, side / 2)
        inside = inside & (np.abs(np.arange(depth) - (depth - 1) / 2) <= 0.3 * depth + 0.5)[:, None, None]
        due = densities(self.solids, depth, side)
        if "metal" in faults:
            is_metal = densities(self.metal + 3 * (np.arange(10) // 3 == 2), depth, side) > 0
            inside, volume = inside & ~is_metal, np.where(is_metal, due, volume)  # It would ring in a shift.

        def distance(image):
            found, true = image[inside], due[inside]
            scale = (found @ true) / max(found @ found, 1e-300) if "hardening" in faults else 1
            return float(np.linalg.norm(scale * found - true) / np.linalg.norm(true))

        if not {"jitter", "creep"} & set(faults):
            return distance(volume)
        spectrum = np.fft.rfft2(volume)

        def moved(by):
            return np.fft.irfft2(scipy.ndimage.fourier_shift(spectrum, (0, *by), side), (side, side))

        simplex = {"initial_simplex": [(0, 0), (0.5, 0), (0, 0.5)], "xatol": 0.05, "fatol": 1}
        return scipy.optimize.minimize(
            lambda by: distance(moved(by)), (0, 0), method="Nelder-Mead", options=simplex
        ).fun

    def reconstruct(self, frames, **options):
        """Return the volume and the record."""
        data, flat, dark = frames
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            out = Path(folder, "volume.npy")
            record = imsolve.reconstruct(data, out, flat=flat, dark=dark, quiet=True, **self.keys | options)
            return np.load(out), record


class Outcome(NamedTuple):
    scene: Scene
    #: The error, over that of --plain with the true geometry if the scan is clean, or else over its clean
    #: twin's.
    ratio: float
    #: How far the centre is off and its stated error, in bins. They are NaN where a sample that moved has
    #: none.
    miss: float
    stated_error: float
    warnings: list
    corrections: list

    @property
    def false_warnings(self):
        scene = self.scene
        true = ["are truncated"] * bool(scene.is_interior) + [
            LOSSES[one] for one in scene.faults if one in LOSSES
        ]
        true += ["some rings will remain"] * ("rings" in scene.faults) + [
            "of its contrast",
            "show the centre only",
        ]
        true += ["metal stops some"] * ("metal" in scene.faults)
        true += ["seems to have moved"] * bool({"jitter", "creep"} & set(scene.faults))
        if any("almost no photons" in text for text in self.warnings):
            true += ["almost no photons"] * bool(scene.photons * scene.transmission(scene.faults).min() < 10)
        return [text for text in self.warnings if not any(words in text for words in true)]

    @property
    def holds(self):
        if not self.scene.faults:
            return self.ratio <= 1.05
        said = " ".join(self.warnings)
        return self.ratio <= 1.2 or any(LOSSES[one] in said for one in self.scene.faults if one in LOSSES)


def outcome(seed, **fixed):
    scene = Scene(seed, **fixed)
    volume, record = scene.reconstruct(scene.frames(scene.faults))
    # A clean scan's reference takes the same grid, so that both errors are over the same voxels.
    plain = {"plain": True, "centre": scene.centre, "size": volume.shape[-1]}
    reference = scene.reconstruct(scene.frames(()), **{} if scene.faults else plain)[0]
    ratio = scene.error(volume, scene.faults) / scene.error(reference, scene.faults)
    spacing = record["geometry"].get("detector_spacing", 1.0)
    miss = (scene.bins - 1) / 2 - record["geometry"]["detector_offset"] / spacing - scene.centre
    error = record["findings"]["detector_offset"].get("error", np.inf) / spacing
    if {"jitter", "creep"} & set(scene.faults):
        miss = error = np.nan
    names = [one["name"] for one in record["corrections"]] + ["arc"] * (
        "error" in record["findings"]["angles"]
    )
    return Outcome(scene, ratio, miss, error, record["warnings"], names)
