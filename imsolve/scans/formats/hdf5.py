"""HDF5: Data Exchange, NeXus, or bare arrays."""

from __future__ import annotations

import posixpath
import re
from dataclasses import replace

import h5py

from ...files.errors import FileError
from ...files.hdf5 import Tree, attribute, follow
from ..metadata import ScanMetadata
from .exchange import read_exchange
from .nexus import is_nexus, read_nexus
from .plain import of_named_arrays
from .raw_scan import RawScan


def open_hdf5(tree: Tree, given: ScanMetadata) -> RawScan:
    raw = _contents(tree, given)
    for array in (raw.data, raw.flat, raw.dark):
        if isinstance(array, h5py.Dataset):
            tree.readable(array)
    return replace(raw, files=frozenset(tree.files))


def _contents(tree: Tree, given: ScanMetadata) -> RawScan:
    asked = (given.dataset or "").strip("/")
    groups = [name for name in tree.container if re.fullmatch(r"exchange(_?\d+)?", name)]
    if asked.removesuffix("/data") in groups:
        return read_exchange(tree, asked.removesuffix("/data"), given)
    if groups and not asked:
        if "exchange" not in groups and len(groups) > 1:
            raise _which(tree, groups)
        chosen = "exchange" if "exchange" in groups else groups[0]
        raw = read_exchange(tree, chosen, given)
        note = f"of {', '.join(groups)}, {chosen} was read; --dataset names another"
        return replace(raw, notes=raw.notes + (note,) * (len(groups) > 1))

    is_entry = bool(asked) and isinstance(follow(tree.container, asked), h5py.Group)
    entry, notes = (asked, ()) if is_entry else _entry(tree, asked)
    datasets, dangling = tree.walk(entry)
    name = None if is_entry else asked or None
    if name is not None:
        datasets[name] = tree.required(name)
    if is_nexus(tree, datasets, dangling):
        raw = read_nexus(tree, entry, datasets, dangling, name, given)
    elif dangling and not any(node.ndim > 1 for node in datasets.values()):
        raise tree.dangles(*next(iter(dangling.items())))
    else:
        raw = of_named_arrays(tree.file, datasets, name, tree.values)
    return replace(raw, notes=notes + raw.notes)


def _entry(tree: Tree, asked: str) -> tuple[str, tuple[str, ...]]:
    """The top group that holds the scan, where the file has several entries; or else its root."""
    entries = [
        name
        for name in tree.container
        if isinstance(group := follow(tree.container, name), h5py.Group)
        and (attribute(group, "NX_class") == "NXentry" or name.startswith("entry") or "instrument" in group)
    ]
    if asked:
        return (top if (top := asked.partition("/")[0]) in entries and len(entries) > 1 else ""), ()
    if len(entries) < 2:
        return "", ()

    def holds_frames(entry: str) -> bool:
        datasets, dangling = tree.walk(entry)
        return any(node.ndim == 3 for node in datasets.values()) or "data" in map(
            posixpath.basename, dangling
        )

    scans, default = list(filter(holds_frames, entries)), attribute(tree.container, "default").strip("/")
    if len(scans) < 2:
        return "".join(scans), ()
    if default not in scans:
        raise _which(tree, scans)
    return default, (
        f"of {len(scans)} entries, the file's default {default} was read; --dataset names another",
    )


def _which(tree: Tree, names: list[str]) -> FileError:
    return FileError(
        tree.file, f"it holds several scans: {', '.join(names)}. Which entry? Name it with --dataset"
    )
