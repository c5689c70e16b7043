"""All that decides a reconstruction's result, as a value that JSON can hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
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

    def __post_init__(self) -> None:
        slices: Any = self.slices
        if isinstance(slices, slice):
            slices = ":".join(
                "" if end is None else str(end) for end in (slices.start, slices.stop, slices.step)
            )
        checked: dict[str, Any] = {"slices": None if slices is None else str(slices)}
        for name in ("view_step", "binning", "size", "subsets", "epochs", "slab"):
            checked[name] = None if getattr(self, name) is None else whole_number(getattr(self, name), name)
        if self.pixel_size is not None:
            checked["pixel_size"] = finite_number(self.pixel_size, "pixel_size", above=0)
        if self.tv != "auto":
            checked["tv"] = finite_number(self.tv, "tv, unless it is auto,", at_least=0)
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
        return Job(place("scan", self.scan), replace(self.metadata, **named), self.settings)  # type: ignore[arg-type]
