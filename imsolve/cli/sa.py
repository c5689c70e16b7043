"""`imsolve sa`."""

from __future__ import annotations

import argparse
import importlib
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

from ..analysis.factors import sa_factor
from ..files.atomic import replacing
from ..files.limits import MEMORY_LIMIT, check_memory
from ..files.matrices import read_matrix
from ..files.outputs import check_destination, check_replaceable, with_linked_files
from ..jobs.job import Job, Settings
from ..jobs.slab import layout_of
from ..priors import TV
from ..scans.memory import solving_bytes
from ..scans.metadata import ScanMetadata
from ..scans.opening import is_scanners_file
from ..scans.reading import described, open_scan

_SCAN_SUFFIXES = (".mat", ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".tif", ".tiff", ".png", ".dcm")


def run(options: argparse.Namespace) -> None:
    source = Path(options.source)
    priors, memory_limit = [], options.memory_limit or MEMORY_LIMIT
    given = described(options.geometry, {key: getattr(options, key, None) for key in vars(ScanMetadata())})
    if options.plot:
        check_destination(options.plot, with_linked_files([source, *given.files]))
        check_replaceable(options.plot, False, is_volume=False)
    if not source.exists() and re.fullmatch(r".+:[\w.]+", options.source):
        operator = _from_factory(*options.source.rsplit(":", 1))
    elif given.stated() or _is_scan(source):
        with open_scan(source, given, memory_limit) as file:
            file.check_complete()
            keys = {key: getattr(options, key) for key in ("size", "pixel_size", "view_step", "binning")}
            settings = Settings(**{key: value for key, value in keys.items() if value is not None})
            layout = layout_of(Job(str(source), file.metadata, settings), file)
        needed = solving_bytes(1, layout.size**2, layout.detector.rays(1))
        check_memory(needed, memory_limit, f"{source}: its operator", "lower --size, raise --bin, or ")
        operator, priors = layout.whole_operator(), [TV(1.0)]
    else:
        operator = read_matrix(source, memory_limit)
    report = sa_factor(operator, options.subsets, options.scheme, priors=priors, seed=options.seed)
    print(report.to_json() if options.json else report)
    if options.plot:
        from matplotlib.figure import Figure

        with replacing(options.plot) as draft:
            report.plot(Figure(layout="constrained").add_subplot()).figure.savefig(draft)


def _is_scan(path: Path) -> bool:
    """With no geometry given, a bare array is a matrix."""
    if path.suffix.lower() == ".npz" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return bool({"angles.npy", "theta.npy"} & set(archive.namelist()))
    return path.is_dir() or path.suffix.lower() in _SCAN_SUFFIXES or is_scanners_file(path)


def _from_factory(module_name: str, name: str) -> Any:
    """Run the user's own code: `name` is an operator, or a function that returns one."""
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).parent, Path(module_name).stem
    else:
        folder = Path()
    sys.path.insert(0, str(folder.resolve()))
    module = importlib.import_module(module_name)
    if not hasattr(module, name):
        raise ValueError(f"{module.__file__} defines no {name!r}")
    found = getattr(module, name)
    is_factory = isinstance(found, type) or (callable(found) and not hasattr(found, "adjoint"))
    return found() if is_factory else found
