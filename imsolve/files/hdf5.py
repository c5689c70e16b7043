"""Follow an HDF5 file's links and virtual datasets, and refuse what HDF5 would read as zeros."""

from __future__ import annotations

import contextlib
import math
import os
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base.limits import LISTED_NUMBER_BYTES, check_memory
from ..base.optional import require
from .errors import FileError

_DEEPEST = 6


def text(value: Any) -> str:
    first = np.ravel(value)[0] if np.size(value) and not isinstance(value, h5py.Empty) else ""
    if not isinstance(first, bytes):
        return str(first).strip()
    try:
        return first.decode().strip()
    except UnicodeDecodeError:
        return first.decode("latin-1").strip()


def attribute(node: Any, *names: str) -> str:
    return next((text(node.attrs[name]) for name in names if name in node.attrs), "")


def follow(group: h5py.Group, name: str) -> Any:
    try:
        return group.get(name)
    except (OSError, RuntimeError):  # A circle of links, or a linked file that does not open.
        return None


class Tree:
    """An open file. `files` gathers those that the datasets in use draw on."""

    def __init__(self, file: Path, container: h5py.File, memory_limit: float) -> None:
        self.file, self.container, self._memory_limit = file, container, memory_limit
        self.files: set[Path] = set()
        self._checked: set[tuple[Path, str]] = set()

    def walk(self, top: str = "") -> tuple[dict[str, Any], dict[str, Any]]:
        """The datasets below `top` by path, through links, and the links that lead nowhere."""
        datasets, dangling = {}, {}
        groups, seen = [(f"{top}/" if top else "", self.container[top or "/"])], set()
        for prefix, group in groups:
            for name in group:
                node = follow(group, name)
                if node is None:
                    dangling[prefix + name] = group.get(name, getlink=True)
                elif isinstance(node, h5py.Dataset) and node.shape is not None:
                    datasets[prefix + name] = node
                elif isinstance(node, h5py.Group) and node not in seen and prefix.count("/") < _DEEPEST:
                    seen.add(node)
                    groups.append((f"{prefix}{name}/", node))
        return datasets, dangling

    def dangles(self, name: str, link: Any) -> FileError:
        place = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
        return FileError(
            self.file, f"{name} links to {getattr(link, 'path', 'something')}{place}, which is missing"
        )

    def optional(self, name: str) -> Any:
        node = follow(self.container, name)
        group = follow(self.container, posixpath.dirname(name) or "/")
        link = group.get(posixpath.basename(name), getlink=True) if isinstance(group, h5py.Group) else None
        if node is None and link is not None:
            raise self.dangles(name, link)
        return self.readable(node) if isinstance(node, h5py.Dataset) and node.shape is not None else None

    def required(self, name: str) -> Any:
        node = self.optional(name)
        if node is None:
            raise FileError(self.file, f"it has no dataset {name}")
        return node

    def values(self, node: h5py.Dataset) -> Any:
        """All of a list in the header, such as the angles."""
        self.check_list(node.size, f"the values of {node.name}", node.dtype.itemsize)
        return np.ravel(self.readable(node)[()])

    def check_list(self, count: int, name: str, item_bytes: int = 0) -> None:
        needed = count * max(LISTED_NUMBER_BYTES, item_bytes)
        check_memory(needed, self._memory_limit, f"{self.file}: listing {name}, {count:.3g} of them,")

    def readable(self, node: h5py.Dataset) -> h5py.Dataset:
        holder = Path(node.file.filename).resolve()
        if (holder, node.name) in self._checked:
            return node
        self._checked.add((holder, node.name))
        self.files |= {holder, *(_found(holder, name) or Path(name) for name, _, _ in node.external or ())}
        if node.chunks:
            needed = 2 * math.prod(node.chunks) * node.dtype.itemsize
            check_memory(needed, self._memory_limit, f"{self.file}: reading a chunk of {node.name}")
        self._load_filters(node)
        for source in node.virtual_sources() if node.is_virtual else ():
            self._check_source(node, holder, source)
        return node

    def _load_filters(self, node: h5py.Dataset) -> None:
        settings = node.id.get_create_plist()
        for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                require("hdf5plugin", f"reading the compressed {node.name}", "run `pip install hdf5plugin`")
            if not h5py.h5z.filter_avail(code):
                raise FileError(
                    self.file,
                    f"{node.name} is compressed by HDF5 filter {code} ({text(name) or 'unnamed'}), which "
                    "hdf5plugin lacks; put its plug-in on HDF5_PLUGIN_PATH",
                )

    def _check_source(self, node: h5py.Dataset, holder: Path, source: Any) -> None:
        if "%b" in source.file_name:  # As many numbered files as there are.
            self.files |= set(_numbered(holder, source.file_name))
            return
        name = source.file_name.replace("%%", "%")
        if "%b" in source.dset_name:
            return
        place = holder if name == "." else _found(holder, name)
        if place is None:
            raise FileError(self.file, f"{node.name} links to {name}, which is missing")
        with contextlib.ExitStack() as stack:
            try:
                other = node.file if place == holder else stack.enter_context(h5py.File(place, "r"))
            except OSError as error:
                raise FileError(
                    self.file, f"{node.name} links to {name}, which is damaged or cut short"
                ) from error
            inner = follow(other, source.dset_name)
            if not isinstance(inner, h5py.Dataset):
                link = (
                    other.get(source.dset_name, getlink=True)
                    if "/" not in source.dset_name.strip("/")
                    else None
                )
                lost = link.filename if isinstance(link, h5py.ExternalLink) else name
                raise FileError(
                    self.file, f"{node.name} links to {source.dset_name} in {lost}, which is missing"
                )
            if _is_short(inner, source):
                raise FileError(
                    self.file, f"{node.name} links to {name}, which holds too few frames: it is cut short"
                )
            self.files.add(place)
            self.readable(inner)


def _is_short(inner: h5py.Dataset, source: Any) -> bool:
    try:
        if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return bool(inner.size < source.vspace.get_select_npoints() < 2**62)
        last = source.src_space.get_select_bounds()[1]
        return any(size <= index < 2**62 for size, index in zip(inner.shape, last, strict=False))
    except (RuntimeError, ValueError, TypeError, OverflowError):  # A selection with no end.
        return False


def _places(holder: Path, name: str) -> list[Path]:
    """Where HDF5 looks for a linked file, in its order."""
    given = Path(name)
    tail = Path(given.name) if given.is_absolute() else given
    prefixes = os.pathsep.join(os.environ.get(key, "") for key in ("HDF5_VDS_PREFIX", "HDF5_EXT_PREFIX"))
    folders = [
        Path(part.replace("${ORIGIN}", str(holder.parent))) for part in prefixes.split(os.pathsep) if part
    ]
    return [given] * given.is_absolute() + [folder / tail for folder in (*folders, holder.parent, Path())]


def _found(holder: Path, name: str) -> Path | None:
    return next((place.resolve() for place in _places(holder, name) if place.is_file()), None)


def _numbered(holder: Path, name: str) -> Iterator[Path]:
    pattern = re.escape(Path(name).name).replace("%b", r"\d+")
    for folder in {place.parent for place in _places(holder, name) if place.parent.is_dir()}:
        yield from (path.resolve() for path in folder.iterdir() if re.fullmatch(pattern, path.name))


def linked_files(file: Path) -> set[Path]:
    """Every file that `file` leads to, at any depth, whether a reader uses it or not."""
    found, waiting = {file.resolve()}, [file.resolve()]
    while waiting:
        holder = waiting.pop()
        with contextlib.suppress(OSError, RuntimeError, KeyError):
            for name in _link_targets(holder) if holder.is_file() and h5py.is_hdf5(holder) else ():
                places = (
                    _numbered(holder, name) if "%b" in name else filter(Path.is_file, _places(holder, name))
                )
                new = {place.resolve() for place in places} - found
                found |= new
                waiting += new
    return found


def _link_targets(file: Path) -> set[str]:
    targets: set[str] = set()
    with h5py.File(file, "r") as container:
        names: list[bytes] = []
        container.id.links.visit(names.append)
        for name in names:
            link = container.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                targets.add(link.filename)
            elif isinstance(link, h5py.HardLink) and isinstance(node := container[name], h5py.Dataset):
                targets |= {stored for stored, _, _ in node.external or ()}
                targets |= {
                    source.file_name for source in (node.virtual_sources() if node.is_virtual else ())
                }
    return targets
