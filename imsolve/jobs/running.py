"""From a scan's file to an image file."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..checkpoints.identity import digest
from ..files.atomic import check_destination
from ..files.errors import FileError
from ..files.volumes import check_volume_format, write_volume
from ..result import Status
from ..scans.description import Description
from ..scans.memory import MEMORY_LIMIT
from ..scans.reading import described, open_scan
from ..solving import progress_bar
from . import cluster
from .job import Job, Settings
from .planning import as_range, halo, planned, sized
from .preview import write_preview
from .record import read_record, write_record
from .slab import Slab, operator_of, read_prepared, reconstruct_slab
from .workspace import Workspace, difference


def reconstruct(
    scan: str | os.PathLike[str],
    out: str | os.PathLike[str],
    geometry: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    quiet: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """`imsolve ct`: write the image, its preview and its record, and return the record.

    `scan` may be the record of an earlier run, to repeat it. `options` are the keys of a geometry file
    and the command's settings, such as `view_step=20`; docs/scans.md lists both.
    """
    began, out, source = time.perf_counter(), Path(out), Path(scan)
    say: Callable[[str], Any] = (lambda line: None) if quiet else (lambda line: print(line, flush=True))
    progress = False if quiet else None
    if workers is not None and scheduler is not None:
        raise ValueError("give workers for a local cluster, or a scheduler to join, but not both")
    asked = _asked_job(source, geometry, options)
    record_path, preview_path = out.with_suffix(".json"), out.with_name(f"{out.stem}_preview.png")
    inputs = [source, Path(asked.scan), Path(geometry) if geometry else None, *asked.description.files]
    for path in (out, record_path, preview_path):
        check_destination(path, inputs)
    check_volume_format(out)
    earlier, workspace = _earlier_record(record_path), Workspace(out)
    if workspace.holds_work and not resume:
        raise ValueError(f"{workspace.folder} holds an unfinished run; go on with --resume, or delete it")

    with open_scan(asked.scan, asked.description, memory_limit) as file:
        chosen = file.choose(asked.settings.slices)
        slices, job = as_range(chosen), sized(asked, file, memory_limit)
        check_volume_format(out, len(slices))
        ends = dict.fromkeys((slices[0], slices[len(slices) // 2], slices[-1]))
        fingerprint = digest([file.fingerprint(number) for number in ends])
        saved = workspace.resume(asked, fingerprint) if resume else None
        if resume and saved is None and _is_finished(earlier, asked, fingerprint, out):
            say(f"{out} is already finished")
            return earlier
        if workers is not None or scheduler is not None:
            cluster.import_dask()
        job = saved or planned(job, file, say, progress)
    if saved is None:
        workspace.begin(asked, job, fingerprint)

    slabs = _slabs(slices, job.settings)
    left = {number: slab for number, slab in enumerate(slabs) if not workspace.has(number)}
    if len(slabs) > 1 or saved is not None:
        say(f"{len(slices)} slice(s) in {len(slabs)} slab(s), {len(slabs) - len(left)} of them finished")
    shape = (len(slices), *operator_of(job).in_shape)[isinstance(chosen, int) :]
    unit, pixel_size = job.description.unit or "pixel", operator_of(job).geometry.pixel_size
    try:
        _run(job, left, workspace, workers, scheduler, progress, is_volume=len(slabs) > 1)
    except KeyboardInterrupt as interrupt:
        kept = "--resume goes on from here"
        if len(slabs) == 1 and interrupt.args and isinstance(interrupt.args[0], Slab):
            # An earlier image is finished, and so worth more than this one.
            place = workspace.folder / out.name if out.exists() else out
            write_volume(place, shape, [interrupt.args[0].images], pixel_size, unit, workspace.folder)
            kept = f"{place} holds the image so far, and {kept}"
        raise KeyboardInterrupt(kept) from None
    except (ValueError, ImportError):
        if not workspace.holds_work:
            workspace.clear()
        raise

    write_volume(out, shape, map(workspace.images, range(len(slabs))), pixel_size, unit, workspace.folder)
    number, within = divmod(len(slices) // 2, job.settings.slab or 1)
    shown = read_prepared(job, slices[len(slices) // 2])
    history = workspace.report(number).get("history")
    write_preview(preview_path, workspace.images(number)[within], shown, operator_of(job), history)
    reports = [
        {key: value for key, value in workspace.report(n).items() if key != "history"}
        for n in range(len(slabs))
    ]
    outcome = {
        "image": {"file": out.name, "shape": list(shape), "pixel_size": pixel_size, "unit": unit},
        "masked_rays": sum(report["masked_rays"] for report in reports),
        "seconds": time.perf_counter() - began,
        "fingerprint": fingerprint,
        "slabs": reports,
    }
    record = write_record(record_path, asked, job, outcome)
    workspace.clear()
    if any(report.get("status") == Status.BUDGET_SPENT for report in reports) and "epochs" not in options:
        warnings.warn(
            f"the image still changed after {job.settings.epochs} passes; raise --epochs", stacklevel=2
        )
    if record["masked_rays"]:
        say(f"{record['masked_rays']} rays were dead, saturated or NaN, and carried no weight")
    say(f"wrote {out} (attenuation per {unit}), {preview_path.name} and {record_path.name}")
    return record


def _asked_job(source: Path, geometry: Any, options: dict[str, Any]) -> Job:
    names = {field.name for field in dataclasses.fields(Settings)}
    settings = {key: value for key, value in options.items() if key in names}
    given = described(geometry, {key: value for key, value in options.items() if key not in names})
    is_record = source.suffix.lower() == ".json"
    base = read_record(source)[0] if is_record else Job(str(source.absolute()), Description(), Settings())
    return Job(
        base.scan, base.description.overridden_by(given), dataclasses.replace(base.settings, **settings)
    )


def _earlier_record(path: Path) -> dict[str, Any]:
    try:
        return read_record(path)[1] if path.exists() else {}
    except FileError:
        raise ValueError(f"the run's record would replace {path}, which is not one; change --out") from None


def _is_finished(record: dict[str, Any], asked: Job, fingerprint: str, out: Path) -> bool:
    is_of_out = (
        out.exists() and record.get("fingerprint") == fingerprint and record["image"]["file"] == out.name
    )
    return is_of_out and difference(Job.of_json(record["asked"]), asked) is None


def _slabs(slices: range, settings: Settings) -> list[tuple[range, slice]]:
    """For each slab, the slices to solve, and which of those to keep."""
    size, margin = settings.slab or 1, halo(settings)
    return [
        (
            slices[max(first - margin, 0) : first + size + margin],
            slice(min(first, margin), min(first, margin) + size),
        )
        for first in range(0, len(slices), size)
    ]


def _run(
    job: Job,
    slabs: dict[int, tuple[range, slice]],
    workspace: Workspace,
    workers: int | None,
    scheduler: str | None,
    progress: bool | None,
    is_volume: bool,
) -> None:
    with contextlib.ExitStack() as stack:
        if slabs and (workers is not None or scheduler is not None):
            finished = cluster.run_slabs(
                stack.enter_context(cluster.connected(workers, scheduler)), job, slabs
            )
        else:
            each = False if is_volume else progress
            finished = (
                (n, reconstruct_slab(job, *slab, workspace.checkpoint(n), each)) for n, slab in slabs.items()
            )
        bar = stack.enter_context(
            progress_bar(progress if is_volume else False, "volume", " slabs", len(slabs))
        )
        for number, slab in finished:
            if slab.report.get("status") == Status.INTERRUPTED:
                raise KeyboardInterrupt(slab)
            workspace.put(number, slab)
            bar.update()
