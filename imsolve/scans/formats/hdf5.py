"""HDF5: Data Exchange, NeXus (NXtomo, or any file with an `image_key`), or bare arrays."""

from __future__ import annotations

import math
import posixpath
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...files.errors import FileError
from ..description import Description, millimetres
from .contents import Contents, Frames
from .plain import of_named_arrays

_PROJECTION, _FLAT, _DARK = range(3)  # NXtomo's image keys. Frames with any other are left out.
_EXCHANGE_PIXELS = (
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
)
_CONE_HALF_ANGLE = 0.01  # Radians. A synchrotron's source distance gives a hundredth of this.
_DEEPEST = 5


def open_hdf5(file: Path, container: h5py.File, dataset: str | None) -> Contents:
    if "exchange" in container and (dataset is None or dataset.strip("/") == "exchange/data"):
        return _data_exchange(file, container)
    datasets, dangling = _walk(container)
    if dataset is not None:
        datasets[dataset.strip("/")] = _required(file, container, dataset)
    if any(posixpath.basename(name) in ("image_key", "rotation_angle") for name in [*datasets, *dangling]):
        return _nexus(file, datasets, dangling, dataset)
    if dangling and not any(node.ndim > 1 for node in datasets.values()):
        raise _dangles(file, *next(iter(dangling.items())))
    return of_named_arrays(file, datasets, dataset)


def _walk(container: h5py.File) -> tuple[dict[str, Any], dict[str, Any]]:
    """The datasets by path, through links, and the links that lead nowhere."""
    datasets, dangling = {}, {}
    groups, seen = [("", container)], set()
    for prefix, group in groups:
        for name in group:
            node = _follow(group, name)
            if node is None:
                dangling[prefix + name] = group.get(name, getlink=True)
            elif isinstance(node, h5py.Dataset) and node.shape is not None:
                datasets[prefix + name] = node
            elif isinstance(node, h5py.Group) and node not in seen and prefix.count("/") < _DEEPEST:
                seen.add(node)
                groups.append((f"{prefix}{name}/", node))
    return datasets, dangling


def _follow(group: h5py.Group, name: str) -> Any:
    try:
        return group.get(name)
    except (OSError, RuntimeError):  # A circle of links, or a linked file that does not open.
        return None


def _dangles(file: Path, name: str, link: Any) -> FileError:
    place = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
    return FileError(file, f"{name} links to {getattr(link, 'path', 'something')}{place}, which is missing")


def _required(file: Path, container: h5py.File, name: str) -> Any:
    node = _optional(file, container, name)
    if node is None:
        raise FileError(file, f"it has no dataset {name}")
    return node


def _optional(file: Path, container: h5py.File, name: str) -> Any:
    node = _follow(container, name)
    group = _follow(container, posixpath.dirname(name) or "/")
    link = group.get(posixpath.basename(name), getlink=True) if isinstance(group, h5py.Group) else None
    if node is None and link is not None:
        raise _dangles(file, name, link)
    return _complete(file, node) if isinstance(node, h5py.Dataset) else None


def _complete(file: Path, node: h5py.Dataset) -> h5py.Dataset:
    """HDF5 reads zeros in place of a virtual dataset's missing files."""
    for source in node.virtual_sources() if node.is_virtual else ():
        beside = Path(node.file.filename).parent
        places = beside / source.file_name, beside / Path(source.file_name).name, Path(source.file_name)
        if "%" not in source.file_name and not any(place.exists() for place in places):
            raise FileError(file, f"{node.name} links to {source.file_name}, which is missing")
    return node


def _attribute(node: Any, *names: str) -> str:
    value = next((np.ravel(node.attrs[name])[0] for name in names if name in node.attrs), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _angle_keys(node: Any, chosen: Any = slice(None)) -> dict[str, Any]:
    if node is None:
        return {}
    unit = {"deg": "degrees", "rad": "radians"}.get(_attribute(node, "units", "unit")[:3])
    return {"angles": np.ravel(node[()])[chosen], "angle_unit": unit}


def _length_in_mm(node: Any) -> float | None:
    """None unless the file gives both a size and its unit."""
    if node is None or node.dtype.kind not in "iuf" or not node.size:
        return None
    length = abs(float(np.ravel(node[()])[0])) * (millimetres(_attribute(node, "units", "unit")) or 0)
    return length if 0 < length < math.inf else None


def _data_exchange(file: Path, container: h5py.File) -> Contents:
    data = _required(file, container, "exchange/data")
    flat, dark, theta = (
        _optional(file, container, f"exchange/{name}") for name in ("data_white", "data_dark", "theta")
    )
    keys = _angle_keys(theta)
    axes = _attribute(data, "axes").split(":")
    if "theta" in axes[:2]:
        keys["view_axis"] = axes.index("theta")
    elif theta is None or data.shape[:1] == (theta.size,):
        keys["view_axis"] = 0
    spacing = next(filter(None, (_length_in_mm(_follow(container, name)) for name in _EXCHANGE_PIXELS)), None)
    keys |= {"detector_spacing": spacing, "unit": "mm"} if spacing else {}
    return Contents(data, Description.of(keys), flat, dark, usual_beam="parallel")


def _nexus(file: Path, datasets: dict[str, Any], dangling: dict[str, Any], dataset: str | None) -> Contents:
    def named(ending: str) -> list[str]:
        return [name for name in datasets if f"/{name}".endswith(f"/{ending}")]

    keyed = [posixpath.join(posixpath.dirname(name), "data") for name in named("image_key")]
    choices = [dataset.strip("/")] if dataset else [*keyed, *named("detector/data"), *named("data")]
    path = next((name for name in choices if name in datasets and datasets[name].ndim == 3), None)
    if path is None:
        lost = [name for name in dangling if posixpath.basename(name) == "data"]
        for name in sorted(lost, key=lambda name: (name not in keyed, "imag" not in name)):
            raise _dangles(file, name, dangling[name])
        raise FileError(file, "it has no stack of frames named `data`; name one with --dataset")
    stack = _complete(file, datasets[path])

    def nearest(names: list[str], sizes: tuple[int, ...] = ()) -> Any:
        fitting = [name for name in names if not sizes or datasets[name].size in sizes]
        closest = max(fitting, key=lambda name: len(posixpath.commonpath([name, path])), default=None)
        return datasets.get(closest or "")

    key_node = nearest(named("image_key"), (len(stack),))
    if key_node is None:
        for name in (name for name in dangling if name.endswith("image_key")):
            raise _dangles(file, name, dangling[name])
        if named("image_key"):
            raise FileError(file, f"no image_key has an entry for each of the {len(stack)} frames of {path}")
    image_keys = np.zeros(len(stack)) if key_node is None else np.ravel(key_node[()])
    is_view = image_keys == _PROJECTION
    if not is_view.any():
        raise FileError(file, "its image_key marks no frame as a projection")
    sizes = len(stack), int(is_view.sum())
    turning = [name for name in datasets if any(word in name.lower() for word in ("theta", "angle", "rot"))]
    angles = nearest(named("rotation_angle"))
    angles = (
        nearest([name for name in turning if _moves(datasets[name], sizes)]) if angles is None else angles
    )
    for name in (name for name in dangling if angles is None and name.endswith("rotation_angle")):
        raise _dangles(file, name, dangling[name])
    keys = _angle_keys(angles, is_view if angles is not None and angles.size == len(stack) else slice(None))
    spacing, source, detector = (
        _length_in_mm(nearest(named(ending)))
        for ending in ("x_pixel_size", "source/distance", "detector/distance")
    )
    keys |= {"detector_spacing": spacing, "unit": "mm"} if spacing else {}
    if (
        spacing
        and source
        and detector
        and stack.shape[2] * spacing / 2 > _CONE_HALF_ANGLE * (source + detector)
    ):
        keys |= {"beam": "cone", "source_origin": source, "source_detector": source + detector}
    data, flat, dark = (_frames(stack, image_keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    return Contents(data, Description.of(keys | {"view_axis": 0}), flat, dark, usual_beam="parallel")


def _moves(node: Any, sizes: tuple[int, ...]) -> bool:
    return node.size in sizes and node.dtype.kind in "iuf" and bool(np.ptp(node[()]) > 0)


def _frames(stack: h5py.Dataset, chosen: Any) -> Frames | None:
    numbers = np.flatnonzero(chosen)

    def read(frames: range, rows: slice) -> Any:
        wanted = numbers[frames]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        return np.concatenate([stack[run[0] : run[-1] + 1, rows] for run in runs])

    return Frames((len(numbers), *stack.shape[1:]), stack.dtype, read) if len(numbers) else None
