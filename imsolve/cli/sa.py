"""`imsolve sa`."""

from __future__ import annotations

import argparse
import re
import zipfile
from pathlib import Path
from typing import Any

from ..analysis.factors import sa_factor
from ..base.limits import check_memory
from ..ct.quality.drawing import save_figure
from ..ct.request import Request, make_request
from ..ct.slabs.sizing import Resources
from ..ct.survey.headers import draft_plan, open_request
from ..files.matrices import read_matrix
from ..files.outputs import check_drawing, with_linked_files
from ..priors import TV
from ..scans.formats.registry import is_scanners_file
from .stated import stated_options, users_object

_SCAN_SUFFIXES = (".mat", ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".tif", ".tiff", ".png", ".dcm")


def run(options: argparse.Namespace) -> None:
    source = Path(options.source)
    # This command's --subsets and --seed are its own, and no options of a reconstruction.
    stated = {
        name: value for name, value in stated_options(options).items() if name not in ("subsets", "seed")
    }
    request = make_request(source, stated)
    priors = []
    if options.plot:
        check_drawing(options.plot, with_linked_files(request.input_files))
    if not source.exists() and re.fullmatch(r".+:[\w.]+", options.source):
        operator = _from_factory(options.source)
    elif request.geometry.stated() or _is_scan(source):
        operator = _of_scan(request)
        priors.append(TV(1.0))
    else:
        operator = read_matrix(source, request.memory_limit)
    report = sa_factor(operator, options.subsets, options.scheme, priors=priors, seed=options.seed)
    print(report.to_json() if options.json else report)
    if options.plot:
        from matplotlib.figure import Figure

        save_figure(report.plot(Figure(layout="constrained").add_subplot()).figure, options.plot)


def _is_scan(path: Path) -> bool:
    """With no geometry given, a bare array is a matrix."""
    if path.suffix.lower() == ".npz" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return bool({"angles.npy", "theta.npy"} & set(archive.namelist()))
    return path.is_dir() or path.suffix.lower() in _SCAN_SUFFIXES or is_scanners_file(path)


def _of_scan(request: Request) -> Any:
    with open_request(request) as source:
        source.check_complete()
        plan = draft_plan(request, source, Resources(float(request.memory_limit)))
    geometry = plan.geometry
    needed = geometry.solving_bytes(plan.size**2, geometry.views * geometry.bins, False)
    check_memory(
        needed, request.memory_limit, f"{source.path}: its operator", "lower --size, raise --bin, or "
    )
    return geometry.operator(plan.grid)


def _from_factory(place: str) -> Any:
    """Run the user's own code, which names an operator or a function that returns one."""
    found = users_object(place)
    is_factory = isinstance(found, type) or (callable(found) and not hasattr(found, "adjoint"))
    return found() if is_factory else found
