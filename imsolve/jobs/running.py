"""From a scan's file to an image file."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ..files.limits import MEMORY_LIMIT, check_disk, usable_cores
from ..files.outputs import check_destination, check_replaceable, owning, with_linked_files
from ..files.volumes import Grid, check_volume_format, write_volume
from ..operators.arguments import whole_number
from ..run.progress import progress_bar
from ..run.result import Status
from ..scans.inference import is_attenuation
from ..scans.metadata import ScanMetadata
from ..scans.reading import ScanFile, as_range, described, open_scan
from . import cluster, evidence
from .job import Job, Settings
from .planning import affordable_workers, halo, planned, sized
from .preview import write_preview
from .record import companions, read_record, write_record
from .slab import Slab, operator_of, read_prepared, reconstruct_slab
from .workspace import Workspace, difference

Slabs = dict[int, tuple[range, slice]]  # By number: the slices to solve, and which of those to keep.
_RECORD_PATIENCE = 60  # Seconds. x.tif and x.npy may finish at once, and only one can have x.json.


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
    overwrite: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """`imsolve ct`: write the image, its preview and its record, and return the record.

    `scan` may be the record of an earlier run, to repeat it. `options` are the keys of a geometry file
    and the command's settings, such as `view_step=20`; docs/scans.md lists both.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("give workers for a local cluster, or a scheduler to join, but not both")
    source, workers = Path(scan), None if workers is None else whole_number(workers, "workers")
    run = _Reconstruction(_asked_job(source, geometry, options), Path(out), memory_limit, quiet)
    run.check_outputs([source, Path(geometry) if geometry else None], overwrite)
    with contextlib.ExitStack() as stack:
        stack.enter_context(owning(run.out))
        stack.enter_context(_within_cpu_quota())
        if workers is not None:
            cluster.import_dask()
        client = None if scheduler is None else stack.enter_context(cluster.connected(None, scheduler))
        wanted = workers or (1 if client is None else cluster.busiest_machine(client))
        repeated = read_record(source)[1] if source.suffix.lower() == ".json" else {}
        if (finished := run.plan(resume, wanted, repeated)) is not None:
            return finished
        if workers is not None and run.left:
            client = stack.enter_context(cluster.connected(run.workers, None))
        run.solve(client)
        record = run.write()
    if any(slab.get("status") == Status.BUDGET_SPENT for slab in record["slabs"]) and "epochs" not in options:
        warnings.warn(
            f"the run had not converged after {run.job.settings.epochs} passes; raise --epochs", stacklevel=2
        )
    return record


class _Reconstruction:
    """One run: check its outputs, plan it, solve its slabs, and write them."""

    def __init__(self, asked: Job, out: Path, memory_limit: float, quiet: bool) -> None:
        self._began, self._memory_limit, self._quiet = time.perf_counter(), memory_limit, quiet
        self.asked, self.out, self.workspace = asked, out, Workspace(out)
        self._progress = False if quiet else None

    def _say(self, line: str) -> None:
        if not self._quiet:
            print(line, flush=True)

    def _open(self) -> contextlib.AbstractContextManager[ScanFile]:
        return open_scan(self.asked.scan, self.asked.metadata, self._memory_limit)

    def check_outputs(self, named: list[Path | None], overwrite: bool) -> None:
        check_volume_format(self.out)
        inputs = with_linked_files([*named, Path(self.asked.scan), *self.asked.metadata.files])
        check_destination(self.out, inputs)
        for path in companions(self.out)[:2]:
            check_destination(path, inputs)
        check_replaceable(self.out, overwrite, is_volume=True)

    def plan(self, resume: bool, workers: int, repeated: dict[str, Any]) -> dict[str, Any] | None:
        """Decide the job and its slabs; or return the record, if `resume` finds the job finished."""
        asked, workspace = self.asked, self.workspace
        if workspace.holds_work and not resume:
            raise ValueError(f"{workspace.folder} holds an unfinished run; go on with --resume, or delete it")
        with self._open() as file:
            check_destination(self.out, file.files)
            chosen = file.choose(asked.settings.slices)
            self._slices, job = as_range(chosen), sized(asked, file, self._memory_limit, workers)
            check_volume_format(self.out, len(self._slices))
            self._fingerprint, self._evidence = (
                evidence.fingerprint(file, self._slices),
                evidence.gather(file, self._slices),
            )
            saved = workspace.resume(asked, self._fingerprint, self._evidence) if resume else None
            if resume and saved is None and self._is_finished(earlier := companions(self.out).earlier):
                self._say(f"{self.out} is already finished")
                return earlier
            is_repeat = repeated.get("settings", {}).get("slices", "") == asked.settings.slices
            if is_repeat and repeated.get("fingerprint") != self._fingerprint:
                warnings.warn(f"{asked.scan} holds other data than when its record was written", stacklevel=3)
            if saved is None:
                volume = 4 * len(self._slices) * (job.settings.size or 0) ** 2
                task = f"{self.out}: writing {len(self._slices)} slice(s)"
                check_disk(
                    volume, self.out.absolute().parent, task, "pick fewer with --slices, or raise --bin"
                )
                self.job = planned(job, file, self._say, self._progress)
                workspace.begin(asked, self.job, self._fingerprint, self._evidence)
            else:
                self.job = saved[0]
                sized(self.job, file, self._memory_limit)  # Its slabs must fit today's limit too.
                if damaged := workspace.drop_damaged():
                    self._say(
                        f"{damaged} file(s) in {workspace.folder} were damaged or cut short, and are done "
                        f"again"
                    )
            self._slabs, self._bins = _slabs(self._slices, self.job.settings), file.bins
            if saved is not None and not saved[1]:
                self._check_finished_slabs(file)
            self.left = {number: slab for number, slab in self._slabs.items() if not workspace.has(number)}
            self.workers = affordable_workers(
                file, self.job.settings, self.job.settings.slab or 1, workers, self._memory_limit
            )
        self._grid = _grid(self.job, chosen)
        if self.workers < workers:
            self._say(f"only {self.workers} of {workers} workers fit the memory limit on one machine")
        if len(self._slabs) > 1 or saved is not None:
            done = len(self._slabs) - len(self.left)
            self._say(f"{len(self._slices)} slice(s) in {len(self._slabs)} slab(s), {done} of them finished")
        return None

    def _is_finished(self, record: dict[str, Any]) -> bool:
        if not (self.out.exists() and "evidence" in record) or difference(
            Job.of_json(record["asked"]), self.asked
        ):
            return False
        earlier = record["evidence"]
        return evidence.change(earlier, self._evidence) is None and evidence.is_proven(
            earlier, self._evidence
        )

    def _check_finished_slabs(self, file: ScanFile) -> None:
        for number, (slices, _) in self._slabs.items():
            read = self.workspace.report(number).get("digests") if self.workspace.has(number) else None
            if read is not None and read != file.digests(slices):
                raise self.workspace.refusal(
                    f"the counts, flats or darks of the slices from {slices[0]} on have changed"
                )

    def solve(self, client: Any) -> None:
        workspace, is_volume = self.workspace, len(self._slabs) > 1
        if client is not None:
            finished = cluster.run_slabs(client, self.job, self.left, self.workers)
        else:
            each = False if is_volume else self._progress
            finished = (
                (n, reconstruct_slab(self.job, *slab, workspace.checkpoint(n), each))
                for n, slab in self.left.items()
            )
        try:
            with progress_bar(
                self._progress if is_volume else False, "volume", " slabs", len(self.left)
            ) as bar:
                for number, slab in finished:
                    if slab.report.get("status") == Status.INTERRUPTED:
                        raise KeyboardInterrupt(slab)
                    workspace.put(number, slab)
                    bar.update()
        except KeyboardInterrupt as interrupt:
            kept = "--resume goes on from here"
            if not is_volume and interrupt.args and isinstance(interrupt.args[0], Slab):
                # An earlier image is finished, and so worth more than this one.
                place = workspace.folder / self.out.name if self.out.exists() else self.out
                write_volume(place, self._grid, [interrupt.args[0].images], workspace.folder)
                kept = f"{place} holds the image so far, and {kept}"
            raise KeyboardInterrupt(kept) from None
        except (ValueError, ImportError):
            if not workspace.holds_work:
                workspace.clear()
            raise

    def write(self) -> dict[str, Any]:
        job, out, workspace, grid = self.job, self.out, self.workspace, self._grid
        with self._open() as file:
            if evidence.stamps(file) != self._evidence["files"]:  # The scan was written to during the run.
                self._check_finished_slabs(file)
        write_volume(out, grid, map(workspace.images, self._slabs), workspace.folder)
        middle = len(self._slices) // 2
        number, within = divmod(middle, job.settings.slab or 1)
        shown, operator = (
            read_prepared(job, self._slices[middle]),
            operator_of(job.metadata, job.settings, self._bins),
        )
        quantity = f"attenuation per {grid.unit}" if is_attenuation(shown.sinogram) else "arbitrary units"
        reports = [
            {key: value for key, value in workspace.report(n).items() if key not in ("history", "digests")}
            for n in self._slabs
        ]
        image = {
            "file": out.name,
            "shape": list(grid.shape),
            "pixel_size": grid.pixel_size,
            "unit": grid.unit,
        }
        outcome = {
            "image": image | {"voxel_size": grid.voxel_size, "quantity": quantity},
            "masked_rays": sum(report["masked_rays"] for report in reports),
            "fingerprint": self._fingerprint,
            "evidence": self._evidence,
            "slabs": reports,
        }
        with owning(out.with_suffix(".json"), _RECORD_PATIENCE):
            record_path, preview_path, _ = companions(out)
            history = workspace.report(number).get("history")
            write_preview(preview_path, workspace.images(number)[within], shown, operator, history, quantity)
            record = write_record(
                record_path, self.asked, job, outcome | {"seconds": time.perf_counter() - self._began}
            )
        workspace.clear()
        if record["masked_rays"]:
            self._say(f"{record['masked_rays']} rays were dead, saturated or NaN, and carried no weight")
        self._say(f"wrote {out} ({quantity}), {preview_path.name} and {record_path.name}")
        return record


@contextlib.contextmanager
def _within_cpu_quota() -> Iterator[None]:
    """torch counts the machine's cores, of which a container may allow few."""
    threads = torch.get_num_threads()
    is_over = usable_cores() < threads and "OMP_NUM_THREADS" not in os.environ
    if is_over:
        torch.set_num_threads(usable_cores())
    try:
        yield
    finally:
        if is_over:
            torch.set_num_threads(threads)


def _asked_job(source: Path, geometry: Any, options: dict[str, Any]) -> Job:
    names = {field.name for field in dataclasses.fields(Settings)}
    settings = {key: value for key, value in options.items() if key in names}
    given = described(geometry, {key: value for key, value in options.items() if key not in names})
    is_record = source.suffix.lower() == ".json"
    base = (
        read_record(source)[0]
        if is_record
        else Job(str(source.absolute().parent.resolve() / source.name), ScanMetadata(), Settings())
    )
    return Job(base.scan, base.metadata.overridden_by(given), dataclasses.replace(base.settings, **settings))


def _grid(job: Job, chosen: range | int) -> Grid:
    known, size, slices = job.metadata, job.settings.size or 0, as_range(chosen)
    spacing = (known.row_spacing or known.detector_spacing or 1.0) * slices.step
    if known.source_origin and known.source_detector:
        spacing *= known.source_origin / known.source_detector
    shape = (len(slices), size, size)[isinstance(chosen, int) :]
    return Grid(shape, job.settings.pixel_size or 1.0, spacing, known.unit or "pixel")


def _slabs(slices: range, settings: Settings) -> Slabs:
    size, margin = settings.slab or 1, halo(settings)
    return {
        first // size: (
            slices[max(first - margin, 0) : first + size + margin],
            slice(min(first, margin), min(first, margin) + size),
        )
        for first in range(0, len(slices), size)
    }
