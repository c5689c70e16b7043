"""Walk along weights that double or halve, to the one that a criterion scores lowest."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from ..run.progress import progress_bar
from .path import WarmPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WEIGHTS = 14


class Criterion(ABC):
    """A score for each weight, which is least near the weight whose image is best."""

    #: The value of `method` that asks for it.
    method: ClassVar[str]
    #: What it scores, in words.
    description: ClassVar[str]
    paths: list[WarmPath]
    #: No weight under this one is tried. A criterion may raise it, once it sees that none would differ.
    least_weight = 0.0
    #: Whether the weights that were tried can meet it at all.
    is_met = True

    @abstractmethod
    def score(self, weight: float) -> float: ...

    def corrected(self, weight: float) -> float:
        """Return the weight to use, given the one that scores lowest."""
        return weight


class ChosenWeight(float):
    """A weight, which also tells how it was found.

    Attributes:
        method: "sure", "held-out" or "discrepancy".
        reason: The same in a sentence.
        curve: The score of each weight that was tried. Lower is better.
        passes: The passes over the data that all solves of the search took.
        is_at_edge: Whether the search ended without reaching the weight that it looked for.
    """

    method = "held-out"
    reason = "the data are zero, so every weight gives the same image"
    curve: tuple[tuple[float, float], ...] = ()
    passes = 0.0
    is_at_edge = False

    def plot(self, axes: Any = None) -> Figure:
        """Draw the scores against the weights, into Matplotlib's `axes` if given, and return the figure."""
        from matplotlib.figure import Figure

        axes = axes or Figure(figsize=(5.5, 3.8), layout="constrained").add_subplot()
        axes.plot(*zip(*self.curve, strict=True), "o-", label="tried")
        axes.axvline(self, color="black", linestyle="--", label=f"chosen: {self:.3g}")
        axes.set(xscale="log", xlabel="weight", ylabel=f"score by {self.method} (lower is better)")
        tried = [weight for weight, _ in self.curve][:: len(self.curve) // 7 + 1]
        axes.set_xticks(tried, [f"{weight:.2g}" for weight in tried])
        axes.minorticks_off()
        axes.legend()
        return axes.figure


def search(criterion: Criterion, guess: float, progress: bool | None, title: str = "prior's") -> ChosenWeight:
    """Start at `guess`, and go downhill until the best weight has a worse one on each side."""
    scores: dict[int, float] = {}
    place = 0
    is_at_edge = False
    with progress_bar(progress, f"choosing the {title} weight", " tried") as bar:
        while not scores or guess * 2.0**place >= criterion.least_weight:
            if is_at_edge := len(scores) == _MOST_WEIGHTS:
                break
            scores[place] = criterion.score(guess * 2.0**place)
            bar.update()
            best = min(scores, key=scores.__getitem__)
            if min(scores) < best < max(scores):
                break
            # It goes upwards first, where runs are shorter. Weights that flatten the image all score alike.
            is_flat = len(scores) > 1 and math.isclose(scores[max(scores)], scores[min(scores)], rel_tol=1e-4)
            place = best + 1 if best == max(scores) and not is_flat else min(scores) - 1
    chosen = ChosenWeight(criterion.corrected(guess * 2.0 ** _lowest(scores)))
    chosen.method = criterion.method
    chosen.curve = tuple((guess * 2.0**place, scores[place]) for place in sorted(scores))
    chosen.passes = sum(path.passes for path in criterion.paths)
    chosen.is_at_edge = is_at_edge or not criterion.is_met
    chosen.reason = (
        f"chose the weight {chosen:.4g} by {criterion.description}, from {len(scores)} weights "
        f"in {chosen.passes:.0f} passes"
    )
    return chosen


def _lowest(scores: dict[int, float]) -> float:
    """Return where the parabola through the least score and its neighbours is lowest."""
    best = min(scores, key=scores.__getitem__)
    before, at, after = (scores.get(best + shift, math.nan) for shift in (-1, 0, 1))
    curvature = before - 2 * at + after
    return best + (before - after) / (2 * curvature) if curvature > 0 else best
