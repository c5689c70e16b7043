"""`imsolve sweep`: one slice under several TV weights or centres, on one sheet."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..files.limits import MEMORY_LIMIT, check_memory
from ..files.outputs import check_destination, check_replaceable, with_linked_files
from ..files.volumes import window
from ..jobs.job import Job, Settings
from ..jobs.planning import surveyed
from ..jobs.slab import layout_of
from ..operators.arguments import finite_number
from ..scans.memory import solving_bytes
from ..scans.metadata import ScanMetadata
from ..scans.reading import described, open_scan
from ..scans.scan_file import ScanFile
from ..solving import solve

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_PANEL, _LARGEST_PANEL = 320, 1200  # Pixels.


def run(options: argparse.Namespace) -> None:
    limit, out, say = (
        options.memory_limit or MEMORY_LIMIT,
        options.out,
        (lambda line: None) if options.quiet else print,
    )
    if (
        not (options.weights or options.centres)
        or min(len(options.weights or ()), len(options.centres or ())) > 1
    ):
        raise ValueError("sweep either the weights or the centres: give --tv W W ... or --centre C C ...")
    if out.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot write {out}: a sheet is one of {', '.join(_SUFFIXES)}")
    by_centre = len(options.centres or ()) > len(options.weights or ())
    keys = {key: getattr(options, key, None) for key in vars(ScanMetadata())}
    given = described(
        options.geometry, keys | ({"centre": float(np.median(options.centres))} if options.centres else {})
    )
    stated = {
        key: value for key, value in vars(options).items() if key in vars(Settings()) and value is not None
    }
    settings = replace(Settings("central", method="tv" if options.weights else "fbp"), **stated)
    inputs = with_linked_files([options.scan, *given.files, settings.mask_file])
    with open_scan(options.scan, given, limit) as file:
        check_destination(out, inputs | file.files)
        check_replaceable(out, options.overwrite, is_volume=True)
        row = file.choose(settings.slices)
        if not isinstance(row, int):
            raise ValueError("a sweep shows one slice; give --slices N or central")
        file.infer_values()
        is_cone = file.is_cone(None) and not (by_centre and settings.slices == "central")
        job = surveyed(
            Job(str(options.scan), file.metadata, replace(settings, slices=None) if is_cone else settings),
            file,
            limit,
            say,
        )[0]
        if by_centre:
            labels = [f"centre {centre:g}" for centre in options.centres]
            images = [
                _solved(_centred(job, file, centre), file, row, options.weights, limit)[0]
                for centre in options.centres
            ]
        else:
            labels, images = (
                [f"TV weight {weight:g}" for weight in options.weights],
                _solved(job, file, row, options.weights, limit),
            )
    _draw(out, images, labels)
    say(f"wrote {out}")


def _centred(job: Job, file: ScanFile, centre: float) -> Job:
    offset = ((file.bins - 1) / 2 - finite_number(centre, "centre")) * (job.metadata.detector_spacing or 1.0)
    return replace(job, metadata=replace(job.metadata, detector_offset=offset))


def _solved(job: Job, file: ScanFile, row: int, weights: list[float] | None, limit: float) -> list[Any]:
    """The slice by FBP, or for each weight in one batched solve. A cone beam's is the middle of a thin
    slab."""
    layout, settings, count = layout_of(job, file), job.settings, len(weights or [0])
    operator, data, ray_weights = layout.sample_problem(file, [row])
    needed = solving_bytes(count, math.prod(operator.in_shape), math.prod(operator.out_shape))
    check_memory(needed, limit, f"{file.path}: solving {count} images at once", "raise --bin, or ")
    if not weights and len(operator.in_shape) == 2:
        return list(layout.reconstruct(file, layout.parts(1)[0], math.inf, None, False).images)
    stack: Any = np.repeat(data.reshape(1, *operator.out_shape), count, 0)
    stacked_weights = None if ray_weights is None else np.broadcast_to(ray_weights, stack.shape)
    if weights:
        priors = [
            layout.prior(weights if count > 1 else weights[0], len(operator.in_shape)),
            *layout.constraints(),
        ]
        options = settings.solver, settings.subsets, settings.epochs, settings.tol
        images = solve(
            operator, stack, priors, *options, weights=stacked_weights, loss=settings.loss, record_every=0
        ).x
    else:
        images = operator.fdk(stack, settings.filter)
    return list((images[:, images.shape[1] // 2] if images.ndim == 4 else images)[(..., *layout.crop)])


def _draw(out: Path, images: list[Any], labels: list[str]) -> None:
    from matplotlib.figure import Figure

    columns, inches = (
        math.ceil(math.sqrt(1.5 * len(images))) if len(images) > 4 else len(images),
        np.clip(max(images[0].shape), _PANEL, _LARGEST_PANEL) / 100 + 0.2,
    )
    rows = math.ceil(len(images) / columns)
    figure, (low, high) = (
        Figure(figsize=(inches * columns, (inches + 0.4) * rows), layout="constrained"),
        window(np.array(images)),
    )
    for place, (image, label) in enumerate(zip(images, labels, strict=True), start=1):
        panel = figure.add_subplot(rows, columns, place, title=label)
        panel.imshow(image, cmap="gray", vmin=low, vmax=high)
        panel.set_axis_off()
    with replacing(out) as draft:
        figure.savefig(draft, dpi=100)
