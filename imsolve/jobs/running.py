"""From a scan's file to an image file."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import math
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ..core.devices import checked_device
from ..files.limits import MEMORY_LIMIT, check_disk, usable_cores
from ..files.outputs import check_destination, check_replaceable, owning, with_linked_files
from ..files.volumes import check_volume_format, write_volume
from ..operators.arguments import whole_number
from ..run.progress import progress_bar
from ..run.result import Status
from ..scans.corrections.counts import is_attenuation
from ..scans.metadata import ScanMetadata
from ..scans.reading import described, open_scan
from ..scans.scan_file import ScanFile
from . import cluster, evidence
from .job import Job, Settings
from .layout import Slab
from .planning import planned, with_volume_defaults
from .preview import Sections, write_preview
from .record import companions, corrections, read_record, write_record
from .sizing import affordable_workers, sized, worker_bytes
from .slab import layout_of, reconstruct_slab
from .slice_wise import SliceWise
from .stage import staged
from .workspace import Workspace, difference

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
    device: str = "cpu",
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
        run.use(device, client, wanted)
        repeated = read_record(source)[1] if source.suffix.lower() == ".json" else {}
        with run.leaving_no_empty_workspace():
            if (
                finished := run.plan(resume, wanted, repeated, set(repeated.get("settings", options)))
            ) is not None:
                return finished
        if workers is not None and run.left:
            client = stack.enter_context(cluster.connected(run.workers, None))
        with run.leaving_no_empty_workspace():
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
        self._device, self._device_bytes = "cpu", math.inf

    def use(self, device: str, client: Any, workers: int) -> None:
        """Find each slab's share of the `device`'s memory. A cluster's GPUs need not be this machine's."""
        if device == "cpu":
            return
        if client is None:
            self._device = checked_device(device)
            self._device_bytes = cluster.bytes_for_each(self._device, workers)
            if device == "auto":
                self._say(f"solving on the device {self._device}")
        else:
            self._device = device
            self._device_bytes = min(
                client.run(cluster.bytes_for_each, device, workers).values(), default=math.inf
            )

    def _say(self, line: str) -> None:
        if not self._quiet:
            print(line, flush=True)

    def _open(self) -> contextlib.AbstractContextManager[ScanFile]:
        return open_scan(self.asked.scan, self.asked.metadata, self._memory_limit)

    def check_outputs(self, named: list[Path | None], overwrite: bool) -> None:
        check_volume_format(self.out)
        inputs = with_linked_files(
            [*named, Path(self.asked.scan), *self.asked.metadata.files, self.asked.settings.mask_file]
        )
        check_destination(self.out, inputs)
        for path in companions(self.out)[:2]:
            check_destination(path, inputs)
        check_replaceable(self.out, overwrite, is_volume=True)

    @contextlib.contextmanager
    def leaving_no_empty_workspace(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, ImportError, MemoryError):
            if not self.workspace.holds_work:
                self.workspace.clear()
            raise

    def plan(
        self, resume: bool, workers: int, repeated: dict[str, Any], stated: set[str]
    ) -> dict[str, Any] | None:
        """Decide the job and its slabs; or return the record, if `resume` finds the job finished.

        `stated` are the options that the user gave.
        """
        asked, workspace, limit = self.asked, self.workspace, self._memory_limit
        if workspace.holds_work and not resume:
            raise ValueError(f"{workspace.folder} holds an unfinished run; go on with --resume, or delete it")
        with self._open() as file:
            wanted = self._admitted(file, workers, stated)
            self._look_at(file, wanted)
            saved = workspace.resume(asked, self._fingerprint, self._evidence) if resume else None
            if resume and saved is None and self._is_finished(earlier := companions(self.out).earlier):
                self._say(f"{self.out} is already finished")
                workspace.clear()
                return earlier
            is_repeat = repeated.get("settings", {}).get("slices", "") == asked.settings.slices
            if is_repeat and repeated.get("fingerprint") != self._fingerprint:
                warnings.warn(f"{asked.scan} holds other data than when its record was written", stacklevel=3)
            if saved is None:
                self.job = planned(
                    wanted, file, limit, workers, self._say, self._progress, self._device_bytes
                )
                workspace.begin(asked, self.job, self._fingerprint, self._evidence)
            else:
                self.job = saved[0]
                sized(self.job, file, limit, 1, self._device_bytes)  # Its slabs must fit today's limit too.
                if damaged := workspace.drop_damaged():
                    self._say(
                        f"{damaged} file(s) in {workspace.folder} were damaged or cut short, and are done "
                        "again"
                    )
            self._layout, slab = layout_of(self.job, file), self.job.settings.slab or 1
            self._slabs = self._layout.parts(slab)
            if saved is not None and not saved[1]:
                self._check_finished_slabs(file)
            self.left = {number: part for number, part in self._slabs.items() if not workspace.has(number)}
            self.workers = affordable_workers(self.job, file, slab, workers, limit)
        if self.workers < workers:
            self._say(f"only {self.workers} of {workers} workers fit the memory limit on one machine")
        if len(self._slabs) > 1 or saved is not None:
            done = len(self._slabs) - len(self.left)
            self._say(
                f"{len(self._layout.slices)} slice(s) in {len(self._slabs)} slab(s), {done} of them finished"
            )
        return None

    def _admitted(self, file: ScanFile, workers: int, stated: set[str]) -> Job:
        """The job, once its headers show that it fits the memory and the disk."""
        file.check_complete()
        file.files |= {mask} if (mask := self.asked.settings.mask_file) else set()
        check_destination(self.out, file.files)
        job = dataclasses.replace(self.asked, metadata=file.metadata)
        if file.is_cone(job.settings.slices) and job.settings.method == "tv":
            job = with_volume_defaults(job, file, self._memory_limit, stated, self._device_bytes)
        layout = layout_of(sized(job, file, self._memory_limit, workers, self._device_bytes), file)
        check_volume_format(self.out, len(layout.slices))
        if not self.workspace.holds_work:
            task, remedy = (
                f"{self.out}: writing {len(layout.slices)} slice(s)",
                "pick fewer with --slices, or raise --bin",
            )
            check_disk(8 * math.prod(layout.grid.shape), self.out.absolute().parent, task, remedy)
        return job

    def _look_at(self, file: ScanFile, job: Job) -> None:
        """Decode the scan if that pays, learn what its values are, and gather the proof of them."""
        layout = layout_of(job, file)
        rows = layout.slices if isinstance(layout, SliceWise) else layout.stored_rows
        self._source = staged(
            file, layout.stored_rows, self.workspace.folder, self._memory_limit, self._say, self._progress
        )
        file.infer_values()
        self._fingerprint, self._evidence = (
            evidence.fingerprint(file, rows),
            evidence.gather(file, layout.stored_rows),
        )
        if job.settings.mask_file is not None:
            self._evidence["geometry"]["support"] = hashlib.sha256(
                job.settings.mask_file.read_bytes()
            ).hexdigest()[:16]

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
            report = self.workspace.report(number) if self.workspace.has(number) else {}
            runs = [range(*ends) for ends in report["rows"]] if "rows" in report else [slices]
            if "digests" in report and report["digests"] != [
                digest for run in runs for digest in file.digests(run)
            ]:
                raise self.workspace.refusal(
                    f"the counts, flats or darks of the slices from {slices[0]} on have changed"
                )

    def solve(self, client: Any) -> None:
        workspace, is_volume = self.workspace, len(self._slabs) > 1
        source = self._source._replace(
            memory_limit=worker_bytes(self._memory_limit, self.workers) / 1e9, device=self._device
        )
        if client is not None:
            finished = cluster.run_slabs(client, self.job, source, self.left, self.workers)
        else:
            each = False if is_volume else self._progress
            finished = (
                (n, reconstruct_slab(self.job, source, part, workspace.checkpoint(n), each))
                for n, part in self.left.items()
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
                    del slab  # Before the next is made.
        except KeyboardInterrupt as interrupt:
            kept = "--resume goes on from here"
            if not is_volume and interrupt.args and isinstance(interrupt.args[0], Slab):
                # An earlier image is finished, and so worth more than this one.
                place = workspace.folder / self.out.name if self.out.exists() else self.out
                write_volume(place, self._layout.grid, [interrupt.args[0].images], workspace.folder)
                kept = f"{place} holds the image so far, and {kept}"
            raise KeyboardInterrupt(kept) from None

    def write(self) -> dict[str, Any]:
        job, out, workspace, layout = self.job, self.out, self.workspace, self._layout
        with open_scan(job.scan, job.metadata, self._memory_limit) as file:
            file.files |= {mask} if (mask := job.settings.mask_file) else set()
            if evidence.stamps(file) != self._evidence["files"]:  # The scan was written to during the run.
                self._check_finished_slabs(file)
            self._source.attach(file)
            middle, grid = len(layout.slices) // 2, layout.grid
            row = layout.slices[middle] if isinstance(layout, SliceWise) else file.slices // 2
            unit = f"attenuation per {grid.unit}"
            quantity = unit if is_attenuation(file.read(row).sinogram) else "arbitrary units"
            is_whole = (
                isinstance(layout, SliceWise)
                and grid.shape[-2:] == (layout.field,) * 2
                and not job.settings.padding
            )
            fitted = layout.sample_problem(file, [row]) if is_whole else None
        sections = Sections(grid)
        write_volume(out, grid, map(sections.take, map(workspace.images, self._slabs)), workspace.folder)
        reports = [
            {
                key: value
                for key, value in workspace.report(n).items()
                if key not in ("history", "digests", "rows")
            }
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
            "corrections": corrections(job, zingers := sum(report.get("zingers", 0) for report in reports)),
            "fingerprint": self._fingerprint,
            "evidence": self._evidence,
            "slabs": reports,
            "device": self._device,
        }
        with owning(out.with_suffix(".json"), _RECORD_PATIENCE):
            record_path, preview_path, _ = companions(out)
            history = workspace.report(middle // (job.settings.slab or 1)).get("history")
            write_preview(preview_path, sections, fitted, history, quantity)
            record = write_record(
                record_path, self.asked, job, outcome | {"seconds": time.perf_counter() - self._began}
            )
        workspace.clear()
        if record["masked_rays"]:
            self._say(f"{record['masked_rays']} rays were dead, saturated or NaN, and carried no weight")
        if zingers:
            self._say(f"{zingers} zinger(s) were taken out, and carried no weight")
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
