"""Reconstruct one slice under several values of one option, and draw them on one sheet."""

from __future__ import annotations

import dataclasses
import math
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.arguments import Array
from ...base.notices import tell, telling
from ...base.option import Effect, flag_of, unknown_key
from ...files.outputs import check_drawing, with_linked_files
from ...scans.metadata import GEOMETRY_KEYS, OTHER_SPELLINGS, ScanMetadata
from ...scans.source import Source, open_source
from ..api import planned
from ..methods.by_slabs import BySlabs
from ..plan import Plan
from ..quality.drawing import grey_scale, save_figure
from ..request import Request
from ..settings import ALL_OPTIONS, SETTINGS, Settings
from ..slabs.computing import Workplace, compute_slab
from ..slabs.sizing import Resources
from ..slabs.whole_volume import WholeVolume
from ..survey.headers import draft_plan, open_request

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_PANEL, _LARGEST_PANEL = 320, 1200  # These are the least and the largest side of a panel, in pixels.


class Panel(NamedTuple):
    label: str
    image: Array


def sweep(request: Request, option: str, values: list[float], out: Path) -> None:
    """`option` is a numeric option's keyword or flag, or STEP.PARAMETER for one of the user's steps."""
    if out.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot write {out}: a sheet is one of {', '.join(_SUFFIXES)}")
    name = _keyword(option, request)
    with open_request(request) as source:
        inputs = with_linked_files(request.input_files) | source.files
        check_drawing(out, inputs, bool(request.run_options.overwrite))
        request = _for_one_slice(request, name, values[0], source)
    draw_sheet(out, reconstruct_panels(request, name, values))
    with telling(not request.run_options.quiet):
        tell(f"wrote {out}")


def _keyword(option: str, request: Request) -> str:
    numeric = {name: one for name, one in (GEOMETRY_KEYS | SETTINGS).items() if one.kind.is_numeric}
    names = {flag_of(name, one)[2:]: name for name, one in numeric.items()} | {name: name for name in numeric}
    for step in request.settings.steps or ():
        names |= {f"{step.name}.{key}": f"{step.name}.{key}" for key in step.parameters}
    name = OTHER_SPELLINGS.get(option.lstrip("-"), option.lstrip("-"))
    if name not in names:
        raise ValueError(f"a sweep varies a number, and {unknown_key(name, dict.fromkeys(names.values()))}")
    return names[name]


def _with_value(request: Request, name: str, value: float) -> Request:
    """A whole number is passed as one, since a count refuses 2.0."""
    value = int(value) if value == int(value) else value
    step_name, _, parameter = name.partition(".")
    if not parameter:
        return request.updated({name: value})
    steps = [
        dataclasses.replace(step, **{parameter: value}) if step.name == step_name else step
        for step in request.settings.steps or ()
    ]
    return request.updated({"steps": steps})


def _for_one_slice(request: Request, name: str, value: float, source: Source) -> Request:
    """Return the request with a method and a slice, where the user has left those open."""
    request = replace(request, reused={}, repeated=None)
    stated = _with_value(request, name, value)
    resources = Resources(request.memory_limit)
    if request.settings.method is None:
        asks_for_solver = any("iterative" in ALL_OPTIONS[one].needs for one in stated.settings.stated())
        is_invertible = source.geometry.is_circular and not stated.geometry.states_path
        request = request.updated({"method": "tv" if asks_for_solver or not is_invertible else "fbp"})
    slices: int | str = request.settings.slices or "central"
    whole = draft_plan(request.updated({"slices": ":"}), source, resources)
    if name == "tilt" and request.settings.slices is None:
        slices = whole.grid.depth // 4  # A tilt shows least in the central slice.
    elif slices == "central" and request.settings.method == "tv" and not whole.geometry.has_independent_rows:
        # The central row alone would be another problem, whose weights do not hold for the volume.
        slices = min(max(math.floor(whole.geometry.central_slice(whole.grid) + 0.5), 0), whole.grid.depth - 1)
        slices = "central" if ALL_OPTIONS.get(name, ALL_OPTIONS["steps"]).effect is Effect.SCALE else slices
    request = request.updated({"slices": slices})
    if len(draft_plan(request, source, resources).slices) > 1:
        raise ValueError("a sweep shows one slice; give --slices N or central")
    return request


def reconstruct_panels(request: Request, name: str, values: list[float]) -> list[Panel]:
    """The middle value is planned, and the others share its findings unless they change the grid."""
    requests = [_with_value(request, name, value) for value in values]
    labels = [f"{'TV weight' if name == 'tv' else name} {value:g}" for value in values]
    if name in ALL_OPTIONS and ALL_OPTIONS[name].effect is Effect.SCALE:
        images = []
        for one in requests:
            with planned(one) as (plan, source):
                images.append(_image(plan, source, one))
        return list(map(Panel, labels, images))
    with planned(requests[values.index(statistics.median_low(values))], name in ("slices", "tilt")) as (
        plan,
        source,
    ):
        return [
            Panel(label, _varied_image(plan, source, one, name))
            for label, one in zip(labels, requests, strict=True)
        ]


def _varied_image(plan: Plan, source: Source, request: Request, name: str) -> Array:
    if name not in GEOMETRY_KEYS:
        name = name if name in SETTINGS else "steps"
        return _image(plan.updated(Settings.among({name: request.settings.stated()[name]})), source, request)
    keys = plan.metadata.overridden_by(ScanMetadata(**{name: getattr(request.geometry, name)}))
    with open_source(request.scan, keys, request.memory_limit) as other:
        other = other.with_data(source.data).with_values()
        return _image(replace(plan, metadata=other.metadata), other, request)


def _image(plan: Plan, source: Source, request: Request) -> Array:
    resources = Resources(request.memory_limit)
    if isinstance(plan.method, BySlabs):
        with tempfile.TemporaryDirectory() as folder:
            (images,) = WholeVolume(plan, source, resources, Path(folder), False).solve().pieces
            return images[0]
    return compute_slab(plan, source, 0, Workplace(request.scan, resources.slab_budget)).images[0]


def draw_sheet(out: Path, panels: list[Panel]) -> None:
    """Draw the panels with one grey scale."""
    from matplotlib.figure import Figure

    columns = math.ceil(math.sqrt(1.5 * len(panels))) if len(panels) > 4 else len(panels)
    rows = math.ceil(len(panels) / columns)
    inches = np.clip(max(max(panel.image.shape) for panel in panels), _PANEL, _LARGEST_PANEL) / 100 + 0.2
    figure = Figure(figsize=(inches * columns, (inches + 0.4) * rows), layout="constrained")
    greys = grey_scale(panel.image for panel in panels)
    for place, (label, image) in enumerate(panels, start=1):
        axes: Any = figure.add_subplot(rows, columns, place)
        axes.set_title(label, parse_math=False)
        axes.imshow(greys.shades(image), cmap="gray", vmin=0, vmax=1)
        axes.set_axis_off()
    save_figure(figure, out)
