"""The default command at real size, beside an earlier commit in the same run."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import shlex
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import pores
from large_scans import ROOT, ct
from reference import astra_pair, distance, public_data
from timing import in_new_process, race, table

sys.path.insert(0, str(ROOT / "tests"))
import solids
from cone_oracles import circle

BEFORE = "b120e60"
_FORMS = ".2f", ".2f", ".2%"
_PHOTONS, _DEPTH = 8000, 2.0  # The depth is the line integral along a diameter of solid rock.


class Rock(NamedTuple):
    """A porous core, from exact chords. Each pixel's intensity is the mean over 2 x 2 rays."""

    rows: int
    bins: int
    views: int
    is_cone: bool = False
    #: A tall scan repeats this many rows, with new noise.
    distinct_rows: int | None = None

    def _solids(self) -> Any:
        random, rows, radius = np.random.default_rng(39), self.distinct_rows or self.rows, 0.44 * self.bins
        sizes = 1.5 * random.random(round(radius**2 * (rows + 16) / 1500)) ** -0.45
        kept = np.empty((0, 4))
        for size in np.sort(sizes.clip(max=radius / 8))[::-1]:
            across = (radius - size - 2) * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
            at = across.real, across.imag, random.uniform(-0.5, 0.5) * (rows + 16)
            if np.all(np.linalg.norm(kept[:, :3] - at, axis=1) > kept[:, 3] + size):
                kept = np.vstack([kept, (*at, size)])
        density = _DEPTH / 2 / radius
        shares = random.choice([-1, -1, 0.6], len(kept))
        grains = [
            solids.ball(one[:3], one[3], share * density) for one, share in zip(kept, shares, strict=True)
        ]
        return np.array([solids.rod(0, 0, radius, density), *grains], float)

    def write(self, path: Path) -> str:
        """Write the scan as Data Exchange, and return the words that read it."""
        body, rows, random = self._solids(), self.distinct_rows or self.rows, np.random.default_rng(0)
        degrees = np.arange(self.views) * (360 if self.is_cone else 180) / self.views
        far = 3.0 * self.bins if self.is_cone else 1e7
        vectors = circle(np.deg2rad(degrees), 1.0, far, 2 * far).reshape(-1, 4, 3)
        vectors[:, 1] += 4.6 * vectors[:, 2]
        with h5py.File(path, "w") as file:
            data = file.create_dataset("exchange/data", (self.views, self.rows, self.bins), np.uint16)
            for view in range(self.views):
                fine = np.exp(
                    -solids.path_lengths(body, vectors[view : view + 1], 2 * rows, 2 * self.bins)[0, 0]
                )
                mean = _PHOTONS * np.tile(fine.reshape(rows, 2, -1, 2).mean((1, 3)), (self.rows // rows, 1))
                data[view] = np.rint(mean + np.sqrt(mean) * random.standard_normal(mean.shape, np.float32))
            file["exchange/data_white"] = np.full((4, self.rows, self.bins), _PHOTONS, np.uint16)
            file["exchange/data_dark"] = np.zeros((4, self.rows, self.bins), np.uint16)
            file["exchange/theta"] = degrees
        cone = f"--source-origin {far} --source-detector {2 * far} --detector-spacing 2"
        return f"{shlex.quote(str(path))} {cone if self.is_cone else '--beam parallel'}"

    def error(self, volume: Any) -> float:
        """Return the relative error of the middle 80% of the slices."""
        rows = self.distinct_rows or self.rows
        truth, kept = solids.densities(self._solids(), rows, self.bins), slice(rows // 10, rows - rows // 10)
        return float(np.linalg.norm((volume[:rows] - truth)[kept]) / np.linalg.norm(truth[kept]))


_CONE, _PARALLEL = Rock(320, 320, 500, is_cone=True), Rock(32, 1024, 900)


@contextlib.contextmanager
def with_earlier_commit() -> Iterator[tuple[Path, dict[str, str]]]:
    """Yield a folder to work in, and the environment in which Python imports the earlier commit."""
    archive = subprocess.run(["git", "archive", BEFORE], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(code := Path(folder, "before"), filter="data")
        yield Path(folder), {**os.environ, "PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"}


def _both(words: str, folder: Path, earlier: dict[str, str]) -> Iterator[tuple[float, Any, Any]]:
    """Yield the seconds, the volume and the record of the earlier commit, and then today's."""
    for name, environment in (("before", earlier), ("now", None)):
        seconds = ct(words, out := folder / f"{name}.npy", environment=environment)[0]
        yield seconds, np.load(out), json.loads(out.with_suffix(".json").read_text())


def _compile(folder: Path, earlier: dict[str, str], *small: Rock) -> None:
    for rock in small:
        list(_both(f"{rock.write(folder / 'scan.h5')} --epochs 3", folder, earlier))


def speed() -> str:
    rows = []
    with with_earlier_commit() as (folder, earlier):
        _compile(folder, earlier, Rock(32, 64, 60, is_cone=True), Rock(8, 400, 600))
        for name, rock in (
            ("Cone, 320³ from 500 views", _CONE),
            ("Parallel, 32 x 1024² from 900 views", _PARALLEL),
        ):
            (old, old_passes, old_error), (new, passes, error) = (
                (seconds, f"{record['slabs'][0]['passes']:g}", rock.error(x))
                for seconds, x, record in _both(rock.write(folder / "scan.h5"), folder, earlier)
            )
            rows.append((name, old, new, old / new, f"{old_passes} / {passes}", error, error / old_error))
    header = "Scan", f"Seconds at {BEFORE}", "Seconds", "Times as fast", "Passes, then and now", "Error"
    return table((*header, "Over the error then"), rows)


def walnut() -> str:
    """Each commit's error is its distance from its own FDK of four times the views."""
    words = f"{shlex.quote(str(public_data('cone/walnut.npz')))} --geometry walnut_cone"
    with with_earlier_commit() as (folder, earlier):
        _compile(folder, earlier, Rock(32, 64, 60, is_cone=True))
        references = [x for _, x, _ in _both(f"{words} --method fbp", folder, earlier)]
        list(_both(f"{words} --view-step 4 --tv 0.003 --epochs 1", folder, earlier))
        runs = zip((BEFORE, "Now"), _both(f"{words} --view-step 4", folder, earlier), references, strict=True)
        rows = [
            (name, seconds, f"{record['slabs'][0]['passes']:g}", distance(x, reference))
            for name, (seconds, x, record), reference in runs
        ]
    return table(("Commit", "Seconds", "Passes", "From FDK of all 241 views"), rows)


def beamline() -> str:
    """Time the default command on 2048 bins and 1801 views, and set `imsolve info`'s guess beside it."""
    rows: list[tuple[Any, ...]] = []
    pair = {"pair": astra_pair()}
    with tempfile.TemporaryDirectory() as folder:
        scan, out = Path(folder, "scan.h5"), Path(folder, "x.npy")
        ct(Rock(8, 400, 600).write(scan), out)
        for depth in (8, 80):
            rock = Rock(depth, 2048, 1801, distinct_rows=2)
            words = rock.write(scan)
            asked = f"from imsolve.cli.main import main\nmain({['info', *shlex.split(words), '--json']!r})"
            guess = json.loads(in_new_process(asked)[2])["runs"]["tv"]["seconds"]
            unit = race(pair)["pair"]
            seconds, gigabytes, _ = ct(words, out)
            unit = (unit + race(pair)["pair"]) / 2
            further = (seconds - rows[0][1]) / (depth - rows[0][0]) / unit if rows else ""
            rows.append((depth, seconds, guess, further, gigabytes, rock.error(np.load(out, mmap_mode="r"))))
    header = "Slices", "Seconds", "Foretold by `info`", "ASTRA pairs for each further slice", "Peak GB"
    return table((*header, "Error"), rows)


def contrast() -> str:
    """Score both commits on three materials at three doses, by `pores.scores`."""
    rows = []
    with with_earlier_commit() as (_, earlier):
        for is_cone in (False, True):
            code = f"import sys\nsys.path.append({str(ROOT / 'benchmarks')!r})\nimport pores\n"
            code += f"print(pores.scores({is_cone}))"
            with ThreadPoolExecutor(2) as pool:
                environments = ({**one, "OMP_NUM_THREADS": "1"} for one in (earlier, os.environ))
                printed = pool.map(functools.partial(in_new_process, code), environments)
                before, now = (np.array(json.loads(one[2])) for one in printed)
            doses = [(str(photons), slice(at, at + 1)) for at, photons in enumerate(pores.DOSES)]
            for photons, part in [*doses, ("**All**", slice(None))]:
                old, new = (np.abs(one[part]).reshape(-1, 3).mean(0) for one in (before, now))
                cells = [f"{a:{form}} / {b:{form}}" for a, b, form in zip(old, new, _FORMS, strict=True)]
                rows.append(("Cone" if is_cone else "Parallel", photons, *cells))
    return table(("Beam", "Photons", "Contrast kept, then and now", "PSNR", "Error of the porosity"), rows)
