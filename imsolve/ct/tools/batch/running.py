"""Run a batch: each scan on its own, and none stopped by another."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ....base.notices import tell, telling, warn
from ....base.warning_log import StrictFailure
from ....files.atomic import writing
from ....files.volume_formats.registry import check_volume_format
from ...execute.runner import check_options
from ...request import Request, make_request
from ...store.record import earlier_run
from .contact_sheet import check_contact_sheet, draw_contact_sheet
from .member_run import Outcome, run_member
from .names import SHEET, Member, members_of, summary_folder
from .side_by_side import SideBySide
from .summary import Summary


def run_batch(scans: Sequence[Path], template: Path, options: Mapping[str, Any], is_series: bool) -> None:
    """Reconstruct all `scans`, and raise an error at the end if any of them failed.

    In a series, the first scan that succeeds finds the weight or the network, and the window, and the
    others take them.
    """
    # A slip in the options would fail every scan, so it is refused once, here.
    shared = make_request(Path("scan"), options)
    check_options(shared, template)
    check_volume_format(template)
    members = members_of(scans, template)
    folder = summary_folder(template)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    summary, overwrite = Summary(folder), bool(shared.run_options.overwrite)
    check_contact_sheet(folder / SHEET, summary.path, overwrite)
    batch = _Batch(members, summary, shared)
    with contextlib.ExitStack() as stack:
        stack.callback(summary.write)
        stack.enter_context(telling(not shared.run_options.quiet))
        if len(members) > 1 and (shared.run_options.workers or shared.run_options.scheduler):
            batch.runner = stack.enter_context(SideBySide.connected(shared, len(members))).run
        waiting = members.copy()
        if is_series and shared.run_options.resume:
            waiting.insert(0, waiting.pop(waiting.index(min(waiting, key=_count_of_stated_options))))
        while is_series and waiting and not any(outcome.record for outcome in batch.outcomes.values()):
            batch.run([leader := waiting.pop(0)], options)
            if (record := batch.outcomes[leader].record) is not None and (values := _shared_values(record)):
                named = (name for name in values if name not in ("image_noise", "contrast"))
                tell(f"the series takes its {' and its '.join(named)} from {leader.name}")
                options = {**options, **{name.replace("weight", "tv"): one for name, one in values.items()}}
        batch.run(waiting, options)
    check_contact_sheet(folder / SHEET, summary.path, overwrite)
    draw_contact_sheet(folder / SHEET, summary.rows(), is_series)
    with telling(not shared.run_options.quiet):
        batch.conclude()


def _count_of_stated_options(member: Member) -> float:
    """Return how many options a scan was given. The one that led a series has the fewest."""
    with contextlib.suppress(ValueError):
        if (earlier := earlier_run(member.out)) is not None:
            return len(earlier.asked["stated"])
    return math.inf


def _shared_values(record: dict[str, Any]) -> dict[str, Any]:
    values = {}
    if record["settings"]["method"] == "tv":
        values["weight"] = record["settings"]["tv"]
        for name in ("typical_value", "image_noise", "contrast"):
            if record["settings"].get(name):
                values[name] = record["settings"][name]
    if record["settings"]["method"] == "noise2inverse":
        values["network"] = record["settings"]["network"]
    if "window" in record["image"]:
        values["window"] = record["image"]["window"]
    return values


def _in_turn(
    tasks: Iterable[tuple[Member, Request]], on_start: Callable[[Member], None]
) -> Iterator[tuple[Member, Outcome]]:
    for member, request in tasks:
        on_start(member)
        yield member, run_member(request, member.out)


class _Batch:
    def __init__(self, members: list[Member], summary: Summary, shared: Request) -> None:
        self._members = members
        self._is_strict = shared.run_options.strict
        self.summary = summary
        self.runner = _in_turn
        self.outcomes: dict[Member, Outcome] = {}
        summary.note_waiting(members)

    def run(self, members: list[Member], options: Mapping[str, Any]) -> None:
        tasks = []
        for member in members:
            try:
                request = make_request(member.scan, options)
                tasks.append(
                    (member, replace(request, run_options=replace(request.run_options, strict=None)))
                )
            except (ValueError, TypeError, OSError) as error:  # It is a record that cannot be repeated.
                self._end(member, Outcome.of_error(error, [], 0.0))
        for member, outcome in self.runner(tasks, self._start):
            self._end(member, outcome)

    def _start(self, member: Member) -> None:
        tell(f"[{self._members.index(member) + 1}/{len(self._members)}] {member.name}")
        self.summary.note_start(member)

    def _end(self, member: Member, outcome: Outcome) -> None:
        self.outcomes[member] = outcome
        self.summary.note_end(member, outcome)
        for message in outcome.warnings:
            warn(f"{member.name}: {message}", stacklevel=2)
        if outcome.error is not None:
            warn(f"{member.name} failed: {outcome.error}", stacklevel=2)

    def conclude(self) -> None:
        count, path = len(self._members), self.summary.path
        failed = sum(outcome.record is None for outcome in self.outcomes.values())
        warned = sum(bool(outcome.record and outcome.warnings) for outcome in self.outcomes.values())
        tell(f"{count - failed} of {count} scan(s) finished, {warned} with warnings; see {path} and {SHEET}")
        if failed:
            raise ValueError(f"{failed} of {count} scan(s) failed; {path} has the causes")
        if warned and self._is_strict:
            raise StrictFailure(f"all was written, but the batch is strict and {warned} scan(s) had warnings")
