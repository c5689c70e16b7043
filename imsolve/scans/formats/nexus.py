"""NeXus: NXtomo with ESRF's extensions, any file with an `image_key`, or an NXdata group with its angles."""

from __future__ import annotations

import math
import posixpath
from typing import Any

import h5py
import numpy as np

from ...files.errors import FileError
from ...files.hdf5 import Tree, attribute, follow
from ...files.units import millimetres, radians
from ..metadata import ScanMetadata
from .quantities import angle_keys, length_in_mm, number, unit_of
from .raw_scan import Frames, NoProjections, RawScan, decoded_extent

_PROJECTION, _FLAT, _DARK = range(3)  # NXtomo's image keys. Frames with any other are left out.
_CONE_HALF_ANGLE = 0.01  # Radians. A synchrotron's source distance gives a hundredth of this.
_LEAST_MAGNIFICATION = 1.01
_LARGEST_TRAVEL = 8  # Pixels.
_LARGEST_TILT = math.radians(1)
_DISTANCE_FLAGS = "--source-origin and --source-detector, or --beam parallel"
# What a half turn about each axis does to a picture: (upside down, mirrored). ESRF's writer had z up until
# 2.0.
_HALF_TURNS = {
    "mcstas": ((True, False), (False, True), (True, True)),
    "esrf": ((True, True), (True, False), (False, True)),
}


def is_nexus(tree: Tree, datasets: dict[str, Any], dangling: dict[str, Any]) -> bool:
    if any(posixpath.basename(name) in ("image_key", "rotation_angle") for name in [*datasets, *dangling]):
        return True
    return any(node.ndim == 3 and _is_signal(tree, name) for name, node in datasets.items())


def _is_signal(tree: Tree, name: str) -> bool:
    group = tree.container[posixpath.dirname(name) or "/"]
    return attribute(group, "NX_class") == "NXdata" and (
        attribute(group, "signal") or "data"
    ) == posixpath.basename(name)


def read_nexus(
    tree: Tree,
    entry: str,
    datasets: dict[str, Any],
    dangling: dict[str, Any],
    dataset: str | None,
    given: ScanMetadata,
) -> RawScan:
    scan = _Entry(tree, datasets, dangling, dataset)
    image_keys = scan.image_keys()
    is_view = image_keys == _PROJECTION
    if not is_view.any():
        error = NoProjections(tree.file, "its image_key marks no frame as a projection")
        flat, dark = (_frames(scan.stack, image_keys == key) for key in (_FLAT, _DARK))
        error.references = RawScan(None, ScanMetadata(), flat, dark)
        raise error
    angles = scan.angles(is_view) if given.angles is None and given.arc is None else None
    keys = angle_keys(
        tree, angles, given, is_view if angles is not None and angles.size == len(is_view) else slice(None)
    )
    keys |= scan.lengths(given)
    other_path = None if given.states_path else scan.notice_moving_sample(is_view, keys.get("beam") == "cone")
    flips = scan.flips(tree.container[entry or scan.path.partition("/")[0]])
    data, flat, dark = (_frames(scan.stack, image_keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    readings = None if flat is None or given.flat is not None else scan.brightness(image_keys)
    keys["drift"] = drift = None if readings is None else readings[is_view]
    # A flat lies halfway between the views round it. Those of one group share that time.
    flat_views = tuple(np.clip(np.cumsum(is_view)[image_keys == _FLAT] - 0.5, 0, is_view.sum() - 1).tolist())
    metadata = ScanMetadata.of(keys | {"view_axis": 0})
    return RawScan(
        data,
        metadata,
        flat,
        dark,
        tuple(scan.notes),
        "parallel",
        tuple(scan.cautions),
        flips=flips,
        other_path=other_path,
        flat_views=flat_views if drift is None else (0.0,) * len(flat_views),  # A monitor tells more.
        flat_brightness=None if readings is None else readings[image_keys == _FLAT],
    )


class _Entry:
    """The fields round one stack of frames. Of several with one name, the nearest in the tree is its own."""

    def __init__(
        self, tree: Tree, datasets: dict[str, Any], dangling: dict[str, Any], dataset: str | None
    ) -> None:
        self._tree, self._datasets, self._dangling = tree, datasets, dangling
        self.notes: list[str] = []
        self.cautions: list[str] = []
        keyed = [posixpath.join(posixpath.dirname(name), "data") for name in self._named("image_key")]
        signals = [name for name, node in datasets.items() if node.ndim == 3 and _is_signal(tree, name)]
        ranks = (
            [[dataset]] if dataset else [keyed, self._named("detector/data"), signals, self._named("data")]
        )
        stacks = [
            [name for name in names if name in datasets and datasets[name].ndim == 3] for names in ranks
        ]
        found = next(filter(None, stacks), None)
        if found is None:
            lost = [name for name in dangling if posixpath.basename(name) == "data"]
            for name in sorted(lost, key=lambda name: (name not in keyed, "imag" not in name)):
                raise tree.dangles(name, dangling[name])
            raise FileError(tree.file, "it has no stack of frames named `data`; name one with --dataset")
        self.path, self.stack = found[0], tree.readable(datasets[found[0]])
        if others := [name for name in found if datasets[name] != self.stack]:
            self.notes.append(f"{self.path} was read, and not {', '.join(others)}; --dataset names another")
        tree.check_list(len(self.stack), f"the frames of {self.path}")
        # NXdata only links to the frames. The detector that owns them has their geometry.
        owners = [name for name, node in datasets.items() if "instrument/" in name and node == self.stack]
        self._detector = posixpath.dirname((owners or self._named("detector/data") or [self.path])[0])

    def _named(self, ending: str) -> list[str]:
        return [name for name in self._datasets if f"/{name}".endswith(f"/{ending}")]

    def _nearest(self, names: list[str], *sizes: int) -> Any:
        fitting = [name for name in names if not sizes or self._datasets[name].size in sizes]
        closest = max(fitting, key=lambda name: len(posixpath.commonpath([name, self.path])), default=None)
        return self._datasets.get(closest or "")

    def _refuse_dangling(self, ending: str) -> None:
        for name in (name for name in self._dangling if name.endswith(ending)):
            raise self._tree.dangles(name, self._dangling[name])

    def _of_detector(self, field: str) -> Any:
        own = self._datasets.get(f"{self._detector}/{field}")
        return self._nearest(self._named(f"detector/{field}")) if own is None else own

    def image_keys(self) -> Any:
        count = len(self.stack)
        node = self._nearest(self._named("image_key"), count)
        if node is None:
            self._refuse_dangling("image_key")
            if self._named("image_key"):
                raise FileError(
                    self._tree.file,
                    f"no image_key has an entry for each of the {count} frames of {self.path}",
                )
        keys = np.zeros(count, np.int64) if node is None else self._tree.values(node).astype(np.int64)
        # ESRF's image_key calls an alignment frame a projection, and only this tells them apart.
        control = self._nearest(self._named("image_key_control"), count)
        if control is not None:
            is_alignment = np.isin(self._tree.values(control), (-1, 255)) & (keys == _PROJECTION)
            keys[is_alignment] = -1
            self.notes += [f"{is_alignment.sum()} alignment frames were left out"] * bool(is_alignment.any())
        return keys

    def brightness(self, image_keys: Any) -> Any:
        """Return each frame's monitor, or else its exposure, over the flats'; or None if it is steady."""
        monitors = [
            name
            for name in self._named("data")
            if attribute(self._datasets[name].parent, "NX_class") == "NXmonitor"
            or name.endswith("control/data")
        ]
        for names in (monitors, self._named("count_time")):
            node = self._nearest(names, len(image_keys))
            if node is None or node.dtype.kind not in "iuf":
                continue
            readings = self._tree.values(node).astype(float)
            views, flats = (readings[image_keys == key] for key in (_PROJECTION, _FLAT))
            used = np.concatenate([views, flats])
            if np.isfinite(used).all() and used.min() > 0 and np.ptp(used) > 1e-4 * used.max():
                self.notes.append(f"each view was divided by {node.name}")
                return readings / flats.mean()
        return None

    def angles(self, is_view: Any) -> Any:
        node = self._nearest(self._named("rotation_angle"))
        if node is not None:
            return node
        self._refuse_dangling("rotation_angle")
        turning = [
            name
            for name, node in self._datasets.items()
            if any(word in posixpath.basename(name).lower() for word in ("theta", "angle", "rot", "omega"))
            and node.size in (len(is_view), is_view.sum())
            and node.dtype.kind in "iuf"
            and np.ptp(self._tree.values(node)) > 0
        ]
        node = self._nearest(turning)
        self.notes += [] if node is None else [f"the angles were taken from {node.name}"]
        return node

    def lengths(self, given: ScanMetadata) -> dict[str, Any]:
        tree, flag = self._tree, "--detector-spacing and --unit"
        pixels = [
            [self._of_detector(f"{axis}_pixel_size"), self._nearest(self._named(f"sample/{axis}_pixel_size"))]
            for axis in "xy"
        ]
        is_stated = given.detector_spacing is not None
        (pitch, at_sample), (row_pitch, row_at_sample) = (
            [None if is_stated else length_in_mm(tree, node, flag) for node in nodes] for nodes in pixels
        )
        if not is_stated and not (pitch or at_sample) and number(tree, pixels[0][0]):
            self.notes.append(
                f"x_pixel_size has no unit of length, so lengths are in pixels; {flag} give one"
            )
        is_cone = given.beam != "parallel" and bool(
            given.beam or given.source_origin or given.source_detector
        )
        source, detector = self._distances(given)
        magnification = (source + detector) / source if source and detector else 1.0
        keys: dict[str, Any] = {}
        if source and detector is not None and given.beam != "parallel":
            stated = (given.detector_spacing or 0) * (millimetres(given.unit or "mm") or 1)
            width = self.stack.shape[2] * (stated or pitch or (at_sample or 0) * magnification)
            if not width and not is_cone and magnification > _LEAST_MAGNIFICATION:
                raise FileError(
                    tree.file,
                    f"its distances magnify by {magnification:.3g}, but it has no pixel size; give {flag}",
                )
            if is_cone or width / 2 > _CONE_HALF_ANGLE * (source + detector):
                is_cone = True
                keys |= {
                    "beam": "cone",
                    "source_origin": source,
                    "source_detector": source + detector,
                    "unit": "mm",
                }
        # A cone beam needs the pitch at the detector, and a parallel one that at the sample.
        shrink = magnification if magnification > _LEAST_MAGNIFICATION else 1.0
        spacing, rows = (
            (own or (seen and seen * magnification)) if is_cone else (seen or (own and own / shrink))
            for own, seen in ((pitch, at_sample), (row_pitch, row_at_sample))
        )
        if spacing:
            keys |= {
                "detector_spacing": spacing,
                "unit": "mm",
                "row_spacing": None if rows == spacing else rows,
            }
        return keys

    def _distances(self, given: ScanMetadata) -> tuple[float | None, float | None]:
        """From the sample to the source and to the detector, in mm."""
        nodes = self._nearest(self._named("source/distance")), self._of_detector("distance")
        is_stated = given.source_origin is not None and given.source_detector is not None
        if (
            is_stated
            or (given.beam == "parallel" and given.detector_spacing)
            or not number(self._tree, nodes[0])
        ):
            return None, None
        try:
            source, detector = (length_in_mm(self._tree, node, _DISTANCE_FLAGS) for node in nodes)
        except FileError:
            if given.beam != "parallel":
                raise
            return None, None
        if number(self._tree, nodes[1]) and not (source and detector) and given.beam != "parallel":
            raise FileError(self._tree.file, f"its distances have no unit of length; give {_DISTANCE_FLAGS}")
        return source, detector

    def notice_moving_sample(self, is_view: Any, is_cone: bool) -> str | None:
        """Warn of a sample that moves. Return the evidence if it moves too far for one circle."""
        pixel = self._nearest(self._named("sample/x_pixel_size"))
        pixel = self._of_detector("x_pixel_size") if pixel is None else pixel
        size = (
            None if pixel is None else (number(self._tree, pixel) or 0) * (millimetres(unit_of(pixel)) or 0)
        )
        for axis in "xyz":
            node = self._nearest(self._named(f"sample/{axis}_translation"), len(is_view))
            if size and node is not None and (unit := millimetres(unit_of(node))):
                travel = float(np.ptp(self._tree.values(node)[is_view])) * unit / size
                if is_cone and travel > _LARGEST_TRAVEL:
                    return (
                        f"helical or tiled scan ({axis}_translation moves the sample by {travel:.3g} pixels)"
                    )
                if travel > 2:
                    self.cautions.append(
                        f"{axis}_translation moves the sample by {travel:.3g} pixels during the scan, as in "
                        "a helical or tiled one. It is taken as still, which will blur the image; for a "
                        "helix, give --pitch"
                    )
        return None

    def flips(self, entry: Any) -> tuple[bool, bool]:
        tree = self._tree
        flips = np.array(
            [
                (node := self._of_detector(f"{axis}_flipped")) is not None and bool(tree.values(node)[0])
                for axis in "yx"
            ]
        )
        system = attribute(entry, "NeXus_Coordinate_System").lower()
        if not system:
            system = "esrf" if attribute(entry, "version")[:2] in ("0.", "1.", "1") else "mcstas"
        group, turned = follow(tree.container, f"{self._detector}/transformations"), np.zeros(2, bool)
        for node in (follow(group, name) for name in group) if isinstance(group, h5py.Group) else ():
            if not isinstance(node, h5py.Dataset) or attribute(node, "transformation_type") != "rotation":
                continue
            angle = float(tree.values(node)[0]) * (radians(unit_of(node) or "deg") or math.nan)
            half_turns, axis = (
                np.round(angle / math.pi),
                np.abs(np.ravel(node.attrs.get("vector", (0, 0, 0)))),
            )
            tilt = abs(angle - math.pi * half_turns)
            if not tilt <= _LARGEST_TILT or (
                half_turns % 2 and (np.count_nonzero(axis) != 1 or system not in _HALF_TURNS)
            ):
                raise FileError(
                    tree.file,
                    f"{node.name} turns the detector by {math.degrees(angle):.4g} degrees; imsolve can "
                    f"undo only flips",
                )
            if tilt > 1e-4:
                self.cautions.append(
                    f"{node.name} tilts the detector by {math.degrees(tilt):.2g} degrees, which is ignored"
                )
            if half_turns % 2:
                turned ^= _HALF_TURNS[system][int(axis.argmax())]
        rows, columns = (flips | turned).tolist()
        self.notes += [
            f"the detector's pictures were flipped {way}, as the file says"
            for way, flip in (("top to bottom", rows), ("left to right", columns))
            if flip
        ]
        return rows, columns


def _frames(stack: h5py.Dataset, chosen: Any) -> Frames | None:
    numbers = np.flatnonzero(chosen)

    def read(frames: range, rows: slice) -> Any:
        wanted = numbers[frames]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        return np.concatenate([stack[run[0] : run[-1] + 1, rows] for run in runs])

    return (
        Frames((len(numbers), *stack.shape[1:]), stack.dtype, read, decoded_extent(stack, 1))
        if len(numbers)
        else None
    )
