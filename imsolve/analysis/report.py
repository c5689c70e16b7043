"""The result of `sa_factor`: as numbers, a table, a plot, JSON and advice."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, dataclass
from typing import Any

from ..files.atomic import replacing

FORMAT_VERSION = 1
#: Below this factor, noise in the gradients costs about what the longer steps gain.
LEAST_USEFUL_FACTOR = 2.5
_LEAST_USEFUL_SPEED_UP = 1.15


@dataclass(frozen=True)
class Curve:
    """One scheme's results, with an entry for each number of subsets."""

    scheme: str
    subsets: list[int]
    factors: list[float]
    blocks_measured: list[int]
    #: The measured time of an epoch, in full-gradient steps.
    epoch_costs: list[float]

    @property
    def speed_ups(self) -> list[float]:
        """The predicted gain in time: √Υ times fewer passes, at the cost of an epoch each."""
        return [math.sqrt(factor) / cost for factor, cost in zip(self.factors, self.epoch_costs, strict=True)]


@dataclass(frozen=True, repr=False)
class SAReport:
    """`subsets` and `factors` are those of the recommended scheme; `curves` has all schemes."""

    curves: list[Curve]
    row_name: str
    #: The width of the measurements, where a partition deals out single pixels.
    width: int | None
    counts_priors: bool
    #: The grid on which the factors were measured, if it was coarser than the operator's.
    coarse_shape: tuple[int, ...] | None = None

    def _aliases(self, curve: Curve, entry: int) -> bool:
        """Whether interleaving picks whole columns."""
        count = curve.subsets[entry]
        return (
            curve.scheme == "interleaved" and self.width is not None and count > 2 and self.width % count == 0
        )

    def _best(self) -> tuple[Curve, int] | None:
        useful = [
            (curve, entry)
            for curve in self.curves
            for entry, factor in enumerate(curve.factors)
            if factor >= LEAST_USEFUL_FACTOR and curve.speed_ups[entry] >= _LEAST_USEFUL_SPEED_UP
        ]
        useful = [point for point in useful if not self._aliases(*point)] or useful
        return max(useful, key=lambda point: point[0].speed_ups[point[1]], default=None)

    @property
    def _leading(self) -> Curve:
        best = self._best()
        return best[0] if best else max(self.curves, key=lambda curve: max(curve.factors))

    @property
    def subsets(self) -> list[int]:
        return self._leading.subsets

    @property
    def factors(self) -> list[float]:
        return self._leading.factors

    @property
    def recommended_scheme(self) -> str:
        return self._leading.scheme

    @property
    def recommended_subsets(self) -> int:
        """1 means: stay with full gradients."""
        best = self._best()
        return best[0].subsets[best[1]] if best else 1

    @property
    def recommendation(self) -> str:
        best, highest = self._best(), max(self.factors)
        if best is not None:
            curve, entry = best
            advice = (
                f"Use {curve.subsets[entry]} {curve.scheme} subsets. Expect about "
                f"{math.sqrt(curve.factors[entry]):.1f} "
                f"times fewer passes than with full gradients, and {curve.speed_ups[entry]:.1f} times less "
                "time."
            )
            if not self.counts_priors:
                advice += " A prior adds to the cost of each step: pass `priors` to count it."
        elif highest < LEAST_USEFUL_FACTOR:
            advice = (
                f"Stay with full gradients. The factor reaches only {highest:.1f}, so subsets would save "
                "few passes."
            )
        else:
            advice = (
                f"Stay with full gradients. The factor reaches {highest:.1f}, but an epoch costs too much: "
                f"a block of {self.row_name} and its step are not much cheaper than the whole."
            )
        aliased = [
            str(curve.subsets[entry])
            for curve in self.curves
            for entry in range(len(curve.subsets))
            if self._aliases(curve, entry)
        ]
        if aliased:
            advice += (
                f" With K = {', '.join(aliased)}, interleaving picks whole columns of the {self.width} "
                "there are; prefer a K that does not divide the width."
            )
        return advice

    def __repr__(self) -> str:
        lines = [
            f"{'scheme':<12}{'subsets':>8}{'SA factor':>11}{'measured':>10}{'epoch cost':>12}{'speed-up':>10}"
        ]
        for curve in self.curves:
            columns = curve.subsets, curve.factors, curve.blocks_measured, curve.epoch_costs, curve.speed_ups
            for count, factor, measured, cost, gain in zip(*columns, strict=True):
                sample = "all" if measured == count else measured
                lines.append(
                    f"{curve.scheme:<12}{count:>8}{factor:>11.2f}{sample:>10}{cost:>12.2f}{gain:>10.2f}"
                )
        if self.coarse_shape is not None:
            lines += [
                "",
                f"Measured on a coarser grid of {self.coarse_shape}, with costs that are estimated.",
            ]
        return "\n".join([*lines, "", self.recommendation])

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as JSON, also written to `path` if that is given."""
        summary = ("subsets", "factors", "recommended_subsets", "recommended_scheme", "recommendation")
        record = {"format": "imsolve-sa", "version": FORMAT_VERSION} | {
            name: getattr(self, name) for name in summary
        }
        text = json.dumps(record | asdict(self), indent=2)
        if path is not None:
            with replacing(path) as draft:
                draft.write_text(text + "\n", encoding="utf-8")
        return text

    def plot(self, axes: Any = None, label: str | None = None) -> Any:
        """Draw the curves on Matplotlib `axes`, or on new ones, and return those."""
        if axes is None:
            import matplotlib.pyplot as plt

            axes = plt.subplots(layout="constrained")[1]
        for curve in self.curves:
            name = (
                curve.scheme
                if label is None
                else label
                if len(self.curves) == 1
                else f"{label}, {curve.scheme}"
            )
            axes.plot(
                *zip(*sorted(zip(curve.subsets, curve.factors, strict=True)), strict=True), "o-", label=name
            )
        axes.set(xscale="log", yscale="log", xlabel="subsets K", ylabel="SA factor")
        axes.legend()
        return axes
