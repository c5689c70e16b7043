"""The result of `sa_factor`: as numbers, a table, a plot, JSON and advice."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, dataclass
from typing import Any

from ..files.atomic import replacing
from .costs import LOW_FACTOR, best_count, most_cheap_count, predicted_passes

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Curve:
    """One scheme's results, with an entry for each number of subsets."""

    scheme: str
    subsets: list[int]
    #: The SA factors that were asked for: `plain` or `preconditioned`.
    factors: list[float]
    blocks_measured: list[int]
    #: The cost of an epoch, in full-gradient steps, from the costs that the operator declares.
    epoch_costs: list[float]
    plain: list[float]
    #: Under the preconditioner that `solve` would find. They are the plain ones if it finds none.
    preconditioned: list[float]
    #: How much the preconditioner alone lengthens a full-gradient step.
    step_gain: float = 1.0

    @property
    def pass_gains(self) -> list[float]:
        """The predicted gain in passes over plain full gradients: the root of the gain in step length."""
        return [math.sqrt(self.step_gain * factor) for factor in self.preconditioned]

    @property
    def speed_ups(self) -> list[float]:
        """The predicted gain in time: so many times fewer passes, at the cost of an epoch each."""
        return [gain / cost for gain, cost in zip(self.pass_gains, self.epoch_costs, strict=True)]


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
    #: The preconditioner that `solve` would find, in words.
    preconditioner: str | None = None
    #: The subsets that `solve` would take, unless the caller listed those to choose from.
    advised: int | None = None
    is_decided_by_cost: bool = False
    call_cost: float = 0.0

    def _aliases(self, curve: Curve, entry: int) -> bool:
        """Return whether interleaving picks whole columns."""
        count = curve.subsets[entry]
        return (
            curve.scheme == "interleaved" and self.width is not None and count > 2 and self.width % count == 0
        )

    def _best_entry(self, curve: Curve) -> int | None:
        entries = range(len(curve.subsets))
        clear = [entry for entry in entries if not self._aliases(curve, entry)]
        for allowed in (clear, entries):
            factors = {curve.subsets[entry]: curve.preconditioned[entry] for entry in allowed}
            prices = {curve.subsets[entry]: curve.epoch_costs[entry] for entry in allowed}
            chosen = (
                most_cheap_count(prices)
                if self.is_decided_by_cost
                else best_count(factors, prices, self.call_cost)
            )
            if (count := self.advised or chosen) > 1:
                return curve.subsets.index(count)
        return None

    def _best(self) -> tuple[Curve, int] | None:
        def time(point: tuple[Curve, int]) -> float:
            return predicted_passes(point[0].plain[point[1]]) * point[0].epoch_costs[point[1]]

        points = [(curve, entry) for curve in self.curves if (entry := self._best_entry(curve)) is not None]
        return min(points, key=time, default=None)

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
        best, highest = self._best(), max(self._leading.preconditioned)
        if best is not None:
            curve, entry = best
            advice = (
                f"Use {curve.subsets[entry]} {curve.scheme} subsets. Expect about "
                f"{curve.pass_gains[entry]:.1f} times fewer passes than with plain full gradients, and "
                f"{curve.speed_ups[entry]:.1f} times less time."
            )
            if self.is_decided_by_cost:
                advice += (
                    " Each subset also gives the prior a step, so take as many as add little to an epoch."
                )
        elif highest < LOW_FACTOR:
            advice = (
                f"Stay with full gradients. The factor reaches only {highest:.1f}, so subsets would save "
                "few passes."
            )
        else:
            advice = (
                f"Stay with full gradients. The factor reaches {highest:.1f}, but an epoch costs too much: "
                f"a block of {self.row_name} and its step are not much cheaper than the whole."
            )
        if self.preconditioner is not None:
            advice += (
                f" `solve` preconditions with {self.preconditioner}, which alone should take "
                f"{math.sqrt(self._leading.step_gain):.1f} times fewer passes."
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
        header = {"subsets": 8, "SA factor": 11, "preconditioned": 16, "measured": 10}
        header |= {"epoch cost": 12, "pass gain": 11, "speed-up": 10}
        lines = [f"{'scheme':<12}" + "".join(f"{name:>{width}}" for name, width in header.items())]
        for curve in self.curves:
            for entry, count in enumerate(curve.subsets):
                measured = curve.blocks_measured[entry]
                cells = (
                    count,
                    f"{curve.plain[entry]:.2f}",
                    f"{curve.preconditioned[entry]:.2f}" if self.preconditioner else "-",
                    "all" if measured == count else measured,
                    *(
                        f"{values[entry]:.2f}"
                        for values in (curve.epoch_costs, curve.pass_gains, curve.speed_ups)
                    ),
                )
                lines.append(
                    f"{curve.scheme:<12}"
                    + "".join(f"{cell:>{width}}" for cell, width in zip(cells, header.values(), strict=True))
                )
        if self.coarse_shape is not None:
            lines += [
                "",
                f"Measured on a coarser grid of {self.coarse_shape}.",
            ]
        return "\n".join([*lines, "", self.recommendation])

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the report as JSON, and also write it to `path` if that is given."""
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
