"""Run a request: check its outputs, plan it or take up its unfinished run, and compute its slabs."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import shutil
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...base.limits import check_disk, usable_cores
from ...base.notices import tell, telling, warn
from ...base.warning_log import WarningLog
from ...core.devices import checked_device, naming_lack_of_memory
from ...files.atomic import put_in_place
from ...files.destination import Destination
from ...files.encoding import Encoder, Encoding
from ...files.outputs import with_linked_files
from ...files.volume_file import grows_in_place
from ...files.volume_formats.registry import check_volume_format
from ...files.volumes import Layout, files_of
from ...run.progress import progress_bar
from ...run.result import Status
from ...scans.metadata import ScanMetadata
from ...scans.source import Source
from ..findings import Found
from ..methods.by_slabs import BySlabs
from ..plan import Plan
from ..quality.measuring import check_enough_views, report_lines
from ..quality.report import make_report
from ..request import Request, with_users_code
from ..settings import Defaults, Settings
from ..slabs import proof, streaming
from ..slabs.computing import Slab, Workplace, reconstruct_slab
from ..slabs.decoded_copy import make_decoded_copy
from ..slabs.sizing import Resources, choose_slab_size, solves_overlapping_slabs, with_workers_that_fit
from ..slabs.whole_volume import WholeVolume
from ..store.migration import differences
from ..store.record import Record, earlier_run
from ..store.stored_job import difference, store_findings, stored_findings, with_paths
from ..store.workspace import SavedRun, Workspace
from ..survey.headers import draft_plan, open_request
from ..survey.stages import make_plan
from . import cluster
from .results import summary_lines, write_results
from .worker_shards import WorkerShards

_USABLE_DISK = 0.9  # Of what is free, for the solver's state. The volume needs some too.


def check_options(request: Request, out: Path) -> None:
    """Refuse options that contradict each other or the output's format, whatever the scan."""
    if request.run_options.workers and request.run_options.scheduler:
        raise ValueError("give workers for a local cluster, or a scheduler to join, but not both")
    Encoding.for_output(out, request.settings.dtype, request.settings.window, request.settings.water)


def run_request(request: Request, out: Path) -> dict[str, Any]:
    """Write the image, its preview and its record, and return the record."""
    workers, scheduler = request.run_options.workers, request.run_options.scheduler
    check_options(request, out)
    run = _Run(request, out)
    with contextlib.ExitStack() as stack:
        stack.enter_context(telling(not request.run_options.quiet))
        stack.enter_context(run.destination.claimed())
        stack.enter_context(_within_cpu_quota())
        stack.enter_context(naming_lack_of_memory())
        if workers is not None:
            cluster.import_dask()
        client = None if scheduler is None else stack.enter_context(cluster.connected(None, scheduler))
        if client is not None and not client.nthreads():
            tell(f"waiting for workers to join {scheduler}")
            client.wait_for_workers(1)
        run.find_resources(client, workers or (1 if client is None else cluster.busiest_machine(client)))
        with run.leaving_no_empty_workspace():
            record = run.prepare()
        if record is None:
            if workers is not None and run.needs_workers:
                client = stack.enter_context(cluster.connected(run.resources.workers, None))
            with run.leaving_no_empty_workspace():
                run.compute_slabs(client)
            record = run.finish()
        run.clear()
    if request.run_options.strict:
        run.warnings.check_strict(out)
    return record


class _Run:
    def __init__(self, request: Request, out: Path) -> None:
        self._began = time.perf_counter()
        self._request = request
        self._asked = request.as_json()
        self._out = out
        self._workspace = Workspace(out)
        self._progress = request.progress
        self.warnings = WarningLog()
        check_volume_format(out)
        inputs, options = with_linked_files(request.input_files), request.run_options
        drawings = ("preview", "report") if options.report else ("preview",)
        self.destination = Destination(out, inputs, bool(options.overwrite), drawings)

    def find_resources(self, client: Any, workers: int) -> None:
        """Find each slab's share of the device's memory. A cluster's GPUs need not be this machine's."""
        asked = self._device = self._request.device
        device_bytes = math.inf
        if asked != "cpu" and client is not None:
            device_bytes = cluster.bytes_on_workers(client, asked)
        elif asked != "cpu":
            self._device = checked_device(asked)
            device_bytes = cluster.bytes_on_machine(self._device, workers)
            if asked == "auto":
                tell(f"solving on the device {self._device}")
        own_device = self._device if client is None else "cpu"
        self.resources = Resources(self._request.memory_limit, workers, device_bytes, own_device)
        if client is not None:
            self.resources = self.resources._replace(machines=cluster.machine_count(client))
            allowed = workers * cluster.memory_for_each(client) / 1e9
            if allowed < self.resources.memory_limit:
                tell(f"Dask's workers allow {allowed:.3g} GB on a machine; raise their --memory-limit")
                self.resources = self.resources._replace(memory_limit=allowed)

    def clear(self) -> None:
        """Remove the workspace. On Windows, its decoded copy must no longer be mapped by then."""
        self._workspace.clear()

    @property
    def needs_workers(self) -> bool:
        """A solve by slabs that has room for only one worker does without."""
        return bool(self.left) and not (
            isinstance(self._plan.method, BySlabs) and self.resources.workers == 1
        )

    @contextlib.contextmanager
    def leaving_no_empty_workspace(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, ImportError, MemoryError):
            if not self._workspace.holds_work:
                self._workspace.clear()
            raise

    def prepare(self) -> dict[str, Any] | None:
        """Plan the job or take up its saved plan. Return its record if it turns out to be finished."""
        request, workspace = self._request, self._workspace
        resumes = request.run_options.resume
        workspace.check_ours()
        if workspace.holds_work and not resumes:
            raise ValueError(f"{workspace.folder} holds an unfinished run; go on with --resume, or delete it")
        saved = workspace.saved_run(self._asked) if resumes else None
        earlier = earlier_run(self._out)
        may_be_finished = resumes and saved is None and earlier is not None
        if not may_be_finished:
            self.destination.check()
        if saved is not None and saved.planned["geometry"].get("flip") == "none":
            request = request.with_geometry(ScanMetadata(flip="none"))
        with self.warnings.collecting(), open_request(request) as opened:
            if not workspace.holds_work:
                workspace.drop_scratch()
                free = shutil.disk_usage(self._out.absolute().parent).free
                self.resources = self.resources._replace(disk_bytes=_USABLE_DISK * free)
            draft = self._check_resources(opened, saved)
            source = self._read_proof(opened, draft)
            if request.is_in_batch and files_of(self._out) and not self.destination.overwrite:
                self._check_is_same_scan(earlier, opened)
            if may_be_finished and earlier is not None and self._is_finished(earlier):
                tell(f"{self._out} is already finished")
                self.warnings.add(earlier.contents.get("warnings", []))
                return self._report_on(earlier, source) if request.run_options.report else earlier.contents
            self.destination.check()
            if saved is None:
                self._plan = self._make_plan(draft, source)
            else:
                self._plan = self._take_up(saved, source)
            wanted = self.resources.workers
            self.resources = with_workers_that_fit(
                self._plan, source, len(self._plan.slabs[0]), self.resources
            )
        if saved is None:
            planned = store_findings(self._asked["scan"], self._plan.findings)
            evidence = self._evidence, self._stamp
            workspace.begin(SavedRun(self._asked, planned, *evidence, self.warnings.messages))
            workspace.open_volume(self._plan)
        slabs = self._plan.slabs
        self.left = [number for number in range(len(slabs)) if not workspace.has(number)]
        if self.resources.workers < wanted:
            tell(f"only {self.resources.workers} of {wanted} workers fit the memory limit on one machine")
        if len(slabs) > 1 or saved is not None:
            done = len(slabs) - len(self.left)
            tell(f"{len(self._plan.slices)} slice(s) in {len(slabs)} slab(s), {done} of them finished")
        return None

    def _check_resources(self, source: Source, saved: SavedRun | None) -> Plan:
        """Return the draft of the plan, once the scan's headers show that it fits the memory and the disk."""
        source.check_complete()
        self._files = source.files | set(self._request.setting_files)
        self.destination.spare(self._files)
        draft = draft_plan(self._request, source, self.resources)
        if saved is not None:
            # These decide which rows the proof of the scan covers.
            then = Plan.of(stored_findings(saved.planned), source.path, source.shape)
            draft = draft.updated(ScanMetadata(beam=then.metadata.beam)).updated(
                Settings(binning=then.binning)
            )
            draft = draft.updated(Found(confined_to=then.found.confined_to))
        choose_slab_size(draft.with_slab(self._request.settings.slab), source, self.resources)
        check_volume_format(self._out, len(draft.slices))
        if self._request.run_options.report:
            check_enough_views(draft)
        if not self._workspace.holds_work:
            task = f"{self._out}: writing {len(draft.slices)} slice(s)"
            remedy = "pick fewer with --slices, or raise --bin"
            encoding = draft.encoding(self._out)
            each = 4 if grows_in_place(self._out, encoding) else 4 + np.dtype(encoding.dtype).itemsize
            check_disk(each * math.prod(draft.output_grid.shape), self._out.absolute().parent, task, remedy)
        return draft

    def _read_proof(self, source: Source, draft: Plan) -> Source:
        """Decode the scan if that pays, learn what its values are, and gather the proof of them."""
        self._stamp = proof.stamps_digest(source.files)
        stamps = proof.stamps(self._files)
        rows = proof.rows_in_use(draft)
        self._copy = make_decoded_copy(source, rows, self._workspace.folder, self._progress)
        source = (source if self._copy is None else self._copy.attached_to(source)).with_values()
        self._evidence = proof.gather(draft, source, stamps)
        return source

    def _check_is_same_scan(self, earlier: Record | None, source: Source) -> None:
        """The user did not name the outputs of a batch, so none may take the place of another scan's."""
        evidence = None if earlier is None else earlier.contents.get("evidence")
        if earlier is None and self._workspace.holds_work:  # It is this run's image so far.
            return
        if evidence is None or not proof.is_of_scan(evidence, self._evidence, source.files):
            scan = "" if earlier is None else f", {earlier.planned['scan']} as it was then"
            raise ValueError(
                f"{self._out} was made from another scan{scan}; change --out, or give --overwrite"
            )

    def _is_finished(self, record: Record) -> bool:
        evidence = record.contents.get("evidence")
        return (
            evidence is not None
            and not difference(record.asked, record.planned, self._asked)
            and proof.change(evidence, self._evidence) is None
            and proof.is_proven(evidence, self._evidence)
            and self.destination.holds(record.contents)
        )

    def _report_on(self, finished: Record, source: Source) -> dict[str, Any]:
        """Print a finished run's report, and return its record. If that has no report, it gets one."""
        record = finished.contents
        if "report" not in record:
            self.destination.check(keeps_image=True)
            findings = with_users_code(stored_findings(finished.planned), self._request)
            plan = Plan.of(findings, source.path, source.shape)
            with Workplace(self._request.scan, self.resources.slab_budget, self._copy).open(plan) as opened:
                record["report"] = make_report(plan, opened, self.resources, self._report_draft)
            record = self.destination.publish({}, record, report=self._report_draft)[0]
        for line in report_lines(record["report"], record["image"]["unit"]):
            tell(line)
        return record

    @property
    def _report_draft(self) -> Path:
        return self.destination.drafts / f"{self._out.name}_report.png"

    def _make_plan(self, draft: Plan, source: Source) -> Plan:
        repeated = {} if self._request.repeated is None else self._request.repeated.contents
        if "evidence" in repeated and (
            change := proof.change_of_values(repeated["evidence"], self._evidence)
        ):
            warn(f"{source.path} is not as it was when its record was written: {change}", stacklevel=2)
        if repeated.get("version") == 1:
            self.warnings.add(differences(repeated))
        plan = make_plan(self._request, draft, source, self.resources)[0]
        if proof.stamps(self._files) != self._evidence["files"]:
            raise ValueError(f"{source.path} was changed while it was being planned; run the command again")
        return plan

    def _take_up(self, saved: SavedRun, source: Source) -> Plan:
        workspace = self._workspace
        workspace.check_same_scan(saved, self._evidence)
        self.warnings.add(saved.warnings)
        # The files are where this request says, since they may have moved.
        places = {"scan": self._asked["scan"], **self._asked["geometry"], **self._asked["settings"]}
        planned = with_paths(saved.planned, lambda key, path: places.get(key, path))
        plan = Plan.of(with_users_code(stored_findings(planned), self._request), source.path, source.shape)
        source = source.with_keys("", **vars(plan.metadata))
        # It must fit today's limit too, in the way in which it was begun.
        choose_slab_size(
            plan, source, self.resources._replace(workers=1, allows_slabwise=isinstance(plan.method, BySlabs))
        )
        if damaged := workspace.open_volume(plan):
            tell(f"{damaged} file(s) in {workspace.folder} were damaged or cut short, and are done again")
        if saved.evidence is None or saved.evidence["files"] != self._evidence["files"]:
            self._drop_stale_slabs(plan, source, saved)
        return plan

    def _stale_slabs(self, plan: Plan, source: Source) -> list[int]:
        """Return the finished slabs that were made from other numbers than the scan has now."""
        return [
            number
            for number, slab in enumerate(plan.slabs)
            if self._workspace.has(number)
            and not proof.was_made_from(self._workspace.report(number), source, slab)
        ]

    def _drop_stale_slabs(self, plan: Plan, source: Source, saved: SavedRun) -> None:
        """Only a slab that read the files after they were touched can be stale while the scan is not."""
        is_same_scan = saved.evidence is not None and proof.is_proven(saved.evidence, self._evidence)
        stale = self._stale_slabs(plan, source)
        for number in stale:
            if not is_same_scan and self._workspace.report(number).get("stamp") == saved.stamp:
                first = plan.slabs[number][0]
                raise self._workspace.refusal(
                    f"the counts, flats or darks of the slices from {first} on have changed"
                )
        for number in stale:
            self._workspace.drop(number)
        if stale:
            tell(f"{len(stale)} slab(s) were made while the scan held other data, and are done again")

    def compute_slabs(self, client: Any) -> None:
        plan = self._plan
        workplace = Workplace(self._request.scan, self.resources.slab_budget, self._copy, self._device)
        try:
            if not isinstance(plan.method, BySlabs):
                self._compute_apart(client, workplace)
            elif self.left:
                self._compute_together(client, workplace)
        except KeyboardInterrupt as interrupt:
            kept = "--resume goes on from here"
            if len(plan.slabs) == 1 and interrupt.args and isinstance(interrupt.args[0], Slab):
                kept = f"{self._keep_image_so_far(interrupt.args[0])} holds the image so far, and {kept}"
            raise KeyboardInterrupt(kept) from None

    def _keep_image_so_far(self, slab: Slab) -> Path:
        """Write an interrupted image, and return its place. An earlier one is finished, and so worth more."""
        plan, workspace = self._plan, self._workspace
        place = workspace.image_so_far if files_of(self._out) else self._out
        workspace.volume.write(0, slab.images)
        encoder = Encoder(Layout(plan.output_grid), workspace.volume.read, plan.encoding(self._out), place)
        image = workspace.volume.finish(encoder, None, self.destination.drafts / place.name)
        if place == self._out:
            self.destination.publish(image, None)
        else:
            put_in_place(image[place.name], place)
        return place

    def _compute_together(self, client: Any, workplace: Workplace) -> None:
        resources, make_shards = self.resources, None
        if client is not None:
            make_shards = functools.partial(WorkerShards, client, resources.workers, self._device)
            resources = resources._replace(device="cpu")
        with self.warnings.collecting(), workplace.open(self._plan) as source:
            job = WholeVolume(self._plan, source, resources, self._workspace.state, self._progress)
        self._workspace.put(0, job.solve(make_shards))

    def _compute_apart(self, client: Any, workplace: Workplace) -> None:
        plan, workspace = self._plan, self._workspace
        is_volume = len(plan.slabs) > 1
        if client is not None:
            # A copy of the plan leaves behind the arrays that this one has worked out.
            finished = cluster.run_slabs(client, replace(plan), workplace, self.left, self.resources.workers)
        else:
            each = False if is_volume else self._progress
            ahead = streaming.ReadAhead(plan, self.left, workplace.budget)
            finished = (
                (number, reconstruct_slab(plan, workplace, number, workspace.checkpoint(number), each, ahead))
                for number in self.left
            )
        # Only a solve in a cone beam has no memory to spare for the slab before it.
        writing = streaming.writing_behind(workspace.put, not solves_overlapping_slabs(plan))
        progress = self._progress if is_volume else False
        with progress_bar(progress, "volume", " slabs", len(self.left)) as bar, writing as put:
            for number, slab in finished:
                if slab.report.get("status") == Status.INTERRUPTED:
                    raise KeyboardInterrupt(slab)
                put(number, slab)
                bar.update()
                del slab  # It is freed before the next is made.

    def finish(self) -> dict[str, Any]:
        """Write the results, once it is sure that the slabs were made from the scan as it is."""
        plan, workspace = self._plan, self._workspace
        reports = [workspace.report(number) for number in range(len(plan.slabs))]
        at_end = WarningLog()
        at_end.messages = self.warnings.messages.copy()
        at_end.add(
            (message for report in reports for message in report.get("warnings", ())), raises_them=False
        )
        is_short = any(report.get("status") == Status.BUDGET_SPENT for report in reports)
        if is_short and "epochs" not in self._request.newly_stated:
            epochs = plan.settings.epochs or Defaults.epochs
            at_end.add(
                [f"the run had not converged after {epochs} passes; raise --epochs"], raises_them=False
            )
        workplace = Workplace(self._request.scan, self.resources._replace(workers=1).slab_budget)
        with workplace.open(plan) as source:
            is_touched = proof.stamps(self._files) != self._evidence["files"]
            if is_touched and (stale := self._stale_slabs(plan, source)):
                raise ValueError(
                    f"{source.path} was changed during the run, so {len(stale)} slab(s) were made "
                    "from other data; with the scan as it was at the start, --resume does those again"
                )
            outcome = {
                "warnings": at_end.messages,
                "evidence": self._evidence,
                "device": self._device,
            }
            source = source if self._copy is None else self._copy.attached_to(source)
            drawings = {}
            if self._request.run_options.report:
                outcome["report"] = make_report(plan, source, self.resources, self._report_draft)
                drawings["report"] = self._report_draft
            record, paths = write_results(
                self.destination, self._asked, plan, source, workspace, outcome, self._began, **drawings
            )
        self.warnings.add(record["warnings"])
        for line in summary_lines(record, self._out, paths):
            tell(line)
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
