"""Make the report of a finished plan, for the command and for Python."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ...scans.source import Source
from ..plan import Plan
from ..slabs.projections import SPREAD_ROWS, read_spread_rows
from ..slabs.sizing import Resources
from .measuring import measure
from .sheet import draw_report


def make_report(plan: Plan, source: Source, resources: Resources, sheet: Path | None) -> dict[str, Any]:
    among = plan.pipeline.geometries[0].rows_to_survey(plan.slices)
    rows = read_spread_rows(plan, source, among, SPREAD_ROWS)[0]
    report, pictures = measure(plan, source, rows, resources._replace(workers=1))
    if sheet is not None:
        draw_report(sheet, report, pictures, plan.grid.pixel_size, plan.geometry.unit)
    return report
