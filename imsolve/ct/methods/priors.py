"""The priors that `--prior` names, each as a function of one weight."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# These are shares of the object's typical attenuation: the step between pixels below which Huber's penalty is
# quadratic, and the noise that BM3D is told to expect. `pipeline.priors` in benchmarks/ scores them.
_HUBER_DELTA, _BM3D_SIGMA = 0.02, 0.15
_TITLES = {"tv": "TV", "huber": "Huber TV", "tgv": "TGV", "wavelet": "wavelet", "bm3d": "BM3D"}
_MEMORY = {"tgv": 8, "bm3d": 3}  # A solve's bytes for each voxel, over those of one with TV.


@dataclass(frozen=True)
class PriorFamily:
    """Calling it with a weight gives a list of priors.

    The named ones all pull on a pixel about as hard as TV of that weight does, so one search suits them.
    """

    choice: str | Callable[[float], Any]
    #: 2 keeps the slices apart, and 3 ties them together.
    axes: int
    typical_value: float = 1.0
    #: The middle view's angle and the share of `DirectionalTV`, for a limited arc.
    direction: tuple[float, float] | None = None

    def __call__(self, weight: float) -> list[Any]:
        from ...priors import BM3D, TGV, TV, HuberTV
        from ...priors.directional import DirectionalTV
        from ...priors.slice_wavelets import SliceWavelets

        if callable(self.choice):
            priors = self.choice(weight)
            return list(priors) if isinstance(priors, list | tuple) else [priors]
        if self.choice == "huber":
            return [HuberTV(weight, _HUBER_DELTA * self.typical_value, self.axes)]
        if self.choice == "tgv":
            return [TGV(weight)]
        if self.choice == "wavelet":
            return [SliceWavelets(weight)]
        if self.choice == "bm3d":  # Its pull is weight · (x − denoised), and x − denoised is about sigma.
            sigma = _BM3D_SIGMA * self.typical_value
            return [BM3D(sigma, weight / sigma, colour=False)]
        if self.direction is not None:
            return [DirectionalTV(weight, 2, angle=self.direction[0], share=self.direction[1])]
        return [TV(weight, self.axes)]

    @property
    def title(self) -> str:
        if callable(self.choice):
            return "own prior"
        return "directional TV" if self.direction else _TITLES[self.choice]

    @property
    def is_plain_tv(self) -> bool:
        return self.choice == "tv" and self.direction is None

    @property
    def needs_typical_value(self) -> bool:
        return self.choice in ("huber", "bm3d")

    @property
    def memory_factor(self) -> float:
        """A user's prior is allowed as much as the largest of ours."""
        return max(_MEMORY.values()) if callable(self.choice) else _MEMORY.get(self.choice, 1)
