"""All that decides a reconstruction's result, as a value that JSON can hold."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ..losses import LeastSquares, TransmissionPoisson
from ..operators.arguments import finite_number, one_of, whole_number
from ..operators.tomography.filters import FILTERS
from ..scans.metadata import PATHS, ScanMetadata
from ..solvers.names import SOLVERS


@dataclass(frozen=True)
class Settings:
    """The options of `imsolve ct`, which docs/scans.md explains. Planning settles those left open."""

    slices: str | None = None
    view_step: int = 1
    binning: int = 1
    stripes: bool | None = None
    size: int | None = None
    pixel_size: float | None = None
    method: str = "tv"
    filter: str = "shepp-logan"
    tv: float | str = "auto"
    tv_3d: bool = False
    loss: str = LeastSquares.name
    weighted: bool = True
    non_negative: bool = True
    solver: str = "auto"
    subsets: int | None = None
    epochs: int = 300
    tol: float = 2e-3
    seed: int = 0
    slab: int | None = None
    roi: str | None = None
    zingers: bool = True
    beam_hardening: float | str = 0.0
    paganin: float | None = None
    energy: float | None = None
    distance: float | None = None
    support: str | None = None
    upper: float | str | None = None
    directional: bool | None = None
    # Planning always finds these: the side of the grid that TV is solved on; the radius in bins and the
    # attenuation of the cylinder that continues truncated views; and the fitted (x, y, radius).
    field: int | None = None
    padding: tuple[float, ...] | None = None
    disc: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        slices: Any = self.slices
        if isinstance(slices, slice):
            slices = ":".join(
                "" if end is None else str(end) for end in (slices.start, slices.stop, slices.step)
            )
        checked: dict[str, Any] = {"slices": None if slices is None else str(slices)}
        for name in ("view_step", "binning", "size", "subsets", "epochs", "slab"):
            checked[name] = None if getattr(self, name) is None else whole_number(getattr(self, name), name)
        for name in ("pixel_size", "paganin", "energy", "distance"):
            if getattr(self, name) is not None:
                checked[name] = finite_number(getattr(self, name), name, above=0)
        for name in ("tv", "beam_hardening", "upper"):
            if getattr(self, name) != "auto" and (name, getattr(self, name)) != ("upper", None):
                checked[name] = finite_number(getattr(self, name), f"{name}, unless it is auto,", at_least=0)
        checked |= {name: getattr(self, name) and tuple(getattr(self, name)) for name in ("padding", "disc")}
        if self.support not in (None, "disc"):
            checked["support"] = os.path.abspath(self.support or "")
        if self.upper == "auto" and self.support is None:
            raise ValueError(
                "--upper auto divides the data by the chords through the object; give --support too"
            )
        if self.paganin is None and (self.energy or self.distance):
            raise ValueError("--energy and --distance are for phase retrieval; give --paganin too")
        checked |= {
            "tol": finite_number(self.tol, "tol", at_least=0),
            "seed": whole_number(self.seed, "seed", 0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        one_of(self.method, "method", ("tv", "fbp"))
        one_of(self.filter, "filter", FILTERS)
        one_of(self.loss, "loss", (LeastSquares.name, TransmissionPoisson.name))
        one_of(self.solver, "solver", ["auto", *SOLVERS])

    @property
    def mask_file(self) -> Path | None:
        return None if self.support is None or self.support == "disc" else Path(self.support)


@dataclass(frozen=True)
class Job:
    scan: str
    metadata: ScanMetadata
    settings: Settings

    def as_json(self) -> dict[str, Any]:
        geometry = {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in self.metadata.stated().items()
        }
        return {"scan": self.scan, "geometry": geometry, "settings": asdict(self.settings)}

    @staticmethod
    def of_json(saved: dict[str, Any]) -> Job:
        return Job(saved["scan"], ScanMetadata.of(saved["geometry"]), Settings(**saved["settings"]))

    def with_paths(self, place: Callable[[str, str], str]) -> Job:
        """With each file where `place(key, path)` says. The scan's key is "scan"."""
        named = {
            key: place(key, path) for key in PATHS if isinstance(path := getattr(self.metadata, key), str)
        }
        mask = self.settings.mask_file
        settings = (
            self.settings if mask is None else replace(self.settings, support=place("support", str(mask)))
        )
        return Job(place("scan", self.scan), replace(self.metadata, **named), settings)  # type: ignore[arg-type]
