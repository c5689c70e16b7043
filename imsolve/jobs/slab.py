"""Reconstruct one slab of a planned job. This is what a worker runs."""

from __future__ import annotations

from pathlib import Path

from ..files.limits import usable_bytes
from ..scans.scan_file import ScanFile
from .cone import Cone
from .job import Job
from .layout import Layout, Part, Slab
from .slice_wise import SliceWise
from .stage import Source


def layout_of(job: Job, file: ScanFile) -> Layout:
    """`job` must have the file's complete metadata."""
    return (Cone if file.is_cone(job.settings.slices) else SliceWise)(file, job.metadata, job.settings)


def reconstruct_slab(
    job: Job, source: Source, part: Part, checkpoint: Path | None = None, progress: bool | None = False
) -> Slab:
    with source.open(job) as file:
        layout = layout_of(job, file)
        layout.device = source.device
        return layout.reconstruct(file, part, usable_bytes(source.memory_limit), checkpoint, progress)
