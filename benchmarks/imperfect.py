"""Imperfect scans: the check that data fit their geometry, limited angles, and the corrections' pictures."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from reference import public_data
from timing import table

from imsolve.jobs.fit_check import coarse_misfit
from imsolve.jobs.job import Job, Settings
from imsolve.jobs.planning import surveyed
from imsolve.jobs.slab import layout_of
from imsolve.scans.reading import described, open_scan


def _alarm(path: Any, geometry: str | None, keys: dict[str, Any], change: Any = None) -> str:
    with open_scan(path, described(geometry, keys)) as file:
        angles = np.array(file.metadata.angles)
    if change is not None:
        keys = keys | {"angles": change(angles), "angle_unit": "radians"}
    with open_scan(path, described(geometry, keys)) as file, warnings.catch_warnings(action="ignore"):
        file.infer_values()
        job, rows = surveyed(Job(str(path), file.metadata, Settings()), file, 8, lambda line: None)
        misfit = coarse_misfit(layout_of(job, file), file, job.metadata, rows[:2])
    return "" if misfit is None else f"{misfit.alarm:.2f}"


def misfits() -> str:
    scans: dict[str, Any] = {
        "HTC, all views": ("htc2022/htc2022_ta_full.mat", None, {}),
        "HTC, 60°": ("htc2022/htc2022_ta_sparse_example.mat", None, {}),
        "Walnut, fan": ("walnut/walnut_sinogram.png", "walnut", {}),
        "Tooth": ("beamline/tooth.h5", None, {}),
        "Neutrons": ("beamline/sinogram_360_neutron_image.tif", "neutron", {}),
        "Diamond's 26 bins": ("beamline/k11-18014.nxs", None, {}),
        "Walnut, cone": ("cone/walnut.npz", "walnut_cone", {}),
        "Nikon balls": ("cone/nikon_balls", None, {}),
    }
    changes = (
        None,
        np.random.default_rng(0).permutation,
        lambda angles: angles[np.argsort([str(view) for view in range(len(angles))])],
        lambda angles: angles * (2 if np.ptp(angles) < 4 else 0.5),
    )
    rows = [
        (name, *(_alarm(public_data(path), geometry, keys, change) for change in changes))
        for name, (path, geometry, keys) in scans.items()
    ]
    return table(("Scan", "As measured", "Views shuffled", "Sorted as text", "Arc doubled or halved"), rows)
