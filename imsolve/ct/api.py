"""The front doors of the scan pipeline: `imsolve.reconstruct` and `imsolve.plan`."""

from __future__ import annotations

import contextlib
import inspect
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..base.limits import MEMORY_LIMIT
from ..base.notices import telling
from ..base.option import unknown_key
from ..core.devices import checked_device
from ..files.outputs import check_drawing
from ..scans.geometry.drawing import draw_geometry
from ..scans.metadata import GEOMETRY_KEYS
from ..scans.source import Source
from .execute.runner import run_request
from .plan import Plan
from .quality.report import make_report
from .request import Request, make_request
from .settings import SETTINGS, JobOptions, RunOptions, described_keywords
from .slabs.computing import Workplace
from .slabs.decoded_copy import make_decoded_copy
from .slabs.proof import rows_in_use
from .slabs.sizing import Resources, choose_slab_size
from .survey.headers import draft_plan, open_request
from .survey.stages import make_plan


class _DefaultDevice(str):
    """The device that nobody asked for, which a file of settings may replace."""


_CPU = _DefaultDevice("cpu")


def reconstruct(
    scan: Any,
    out: str | os.PathLike[str],
    geometry: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    quiet: bool = False,
    overwrite: bool = False,
    device: str = _CPU,
    settings: str | os.PathLike[str] | None = None,
    strict: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Do what `imsolve ct` does: write the image, its preview and its record, and return the record.

    Args:
        scan: A scanner's file or folder, a `Scan`, an array, or the record of an earlier run to repeat.
        out: The image's file. Its suffix picks the format.
        geometry: A TOML file with what the scan's file lacks.
        resume: Go on with an unfinished run.
        workers: Start a local Dask cluster of this number of workers.
        scheduler: Join the Dask cluster at this address.
        memory_limit: In GB, for the whole machine.
        quiet: Print nothing. Warnings are still raised.
        overwrite: Replace files that imsolve did not write, or that have been changed since.
        device: Where the slabs are solved, such as "cuda".
        settings: A TOML file of options, or a record whose options are to be used for this scan.
        strict: If there was a warning, raise a ValueError once all is written.
        options: Any other flag of the command, by its Python name, such as `view_step=20`. `prior` may also
            be a function from a weight to priors, and `steps` is a list of your own `imsolve.scans.Step`s.

    Returns:
        The record, as it is written beside the image.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.data import head_slice
        >>> from imsolve.operators import ParallelBeam
        >>> from imsolve.scans import Scan
        >>> A = ParallelBeam((32, 32), np.deg2rad(np.arange(0, 360, 6)), 48)
        >>> scan = Scan(A(head_slice(32) / 50), np.deg2rad(np.arange(0, 360, 6)))
        >>> record = imsolve.reconstruct(scan, "image.npy", method="fbp", size=32, quiet=True)
        >>> np.load("image.npy").shape
        (32, 32)
    """
    switches = {"resume": resume, "quiet": quiet, "overwrite": overwrite, "strict": strict}
    stated: dict[str, Any] = {name: True for name, value in switches.items() if value}
    values = {"workers": workers, "scheduler": scheduler, "memory_limit": memory_limit, "device": device}
    stated |= {
        name: value
        for name, value in values.items()
        if value is not None and value is not MEMORY_LIMIT and value is not _CPU
    }
    request = make_request(scan, options | stated | {"geometry": geometry, "settings": settings})
    return run_request(request, Path(out))


# So that `help(reconstruct)` shows every option, from the one table of them.
reconstruct.__doc__ = "\n    ".join(
    [
        inspect.cleandoc(reconstruct.__doc__ or "") + "\n\nOptions:",
        *described_keywords(GEOMETRY_KEYS | SETTINGS | {"report": JobOptions.options()["report"]}),
    ]
)


@dataclass(frozen=True, eq=False, repr=False)
class RunnablePlan(Plan):
    """What `imsolve.plan` returns. Printing it shows what a run would do, and why.

    `findings` maps each option to its `value`, its `origin` ("user", "file", "data" or "default"), the
    `evidence` for it, and any `warning`. `steps` are the corrections in their order.
    """

    _request: Request

    def run(self, out: str | os.PathLike[str], **options: Any) -> dict[str, Any]:
        """Reconstruct by this plan, and return the record. `options` say how it runs, such as `workers=4`."""
        for name in options.keys() - RunOptions.options().keys():
            raise ValueError(
                f"{unknown_key(name, RunOptions.options())}. To change the image, make another plan"
            )
        return run_request(replace(self._request.updated(options), reused=self.findings), Path(out))

    def report(self, sheet: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Measure on one slab what this plan's method resolves, as `--report` does, and return the figures.

        They are the `noise`, the `resolution`, the `residual_over_noise`, and the `contrast` that planted
        objects keep, such as `report["contrast"]["pore"]["3"]`. A `sheet` is a PNG file to draw them in.
        """
        request = self._request
        if sheet is not None:
            check_drawing(Path(sheet), request.input_files)
        resources = Resources(request.memory_limit, device=checked_device(request.device))
        with Workplace(request.scan, resources.slab_budget).open(self) as source:
            return make_report(self, source, resources, None if sheet is None else Path(sheet))

    def plot(self) -> Any:
        """Return a Matplotlib figure of the source's path, the beam, the detector and the volume."""
        return draw_geometry(self.geometry, self.grid)


def plan(scan: Any, **options: Any) -> RunnablePlan:
    """Find all that `reconstruct` would find, such as the axis and the weight, and write nothing.

    It takes the arguments of `reconstruct` but `out`, and is quiet unless `quiet` is False.

    Args:
        scan: A scanner's file or folder, a `Scan`, an array, or the record of an earlier run.
        options: The keywords of `reconstruct`.

    Returns:
        The plan. It prints what a run would do and why, and has `findings`, `steps`, `plot()`, `report()` and
        `run(out)`.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.data import head_slice
        >>> from imsolve.operators import ParallelBeam
        >>> from imsolve.scans import Scan
        >>> A = ParallelBeam((32, 32), np.deg2rad(np.arange(0, 360, 6)), 48, detector_offset=2.0)
        >>> scan = Scan(A(head_slice(32) / 50), np.deg2rad(np.arange(0, 360, 6)))
        >>> round(imsolve.plan(scan, method="fbp").findings["detector_offset"].value)
        2
    """
    request = make_request(scan, {"quiet": True} | options)
    with planned(request) as (made, _):
        return RunnablePlan(
            made.settings, made.metadata, made.found, made.scan, made.shape, request, origins=made.origins
        )


@contextlib.contextmanager
def planned(request: Request, reads_all_rows: bool = False) -> Iterator[tuple[Plan, Source]]:
    """Yield a request's plan and its open scan, for callers that have no workspace."""
    resources = Resources(request.memory_limit, request.run_options.workers or 1)
    with (
        telling(not request.run_options.quiet),
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        open_request(request) as source,
    ):
        source.check_complete()
        draft = draft_plan(request, source, resources)
        choose_slab_size(draft.with_slab(request.settings.slab), source, resources)
        rows = range(source.rows) if reads_all_rows else rows_in_use(draft)
        if (copy := make_decoded_copy(source, rows, Path(folder), request.progress)) is not None:
            source = copy.attached_to(source)
        source = source.with_values()
        yield make_plan(request, draft, source, resources)
