"""The dual step of one block of the data, y⁺ = prox of σM·f* at y + σM·Ax, for three kinds of metric M."""

from __future__ import annotations

import math
from collections.abc import Callable

import scipy.fft
import torch
from torch import Tensor

from ..base.arguments import Shape
from ..operators.large import pieces
from .misfit import Misfit

_ROOT_STEPS = 12  # The steps of regula falsi. One is exact for least squares.


class DualSteps:
    """M is `diagonal`, or the identity where that is None."""

    def __init__(self, loss: Misfit, diagonal: Tensor | None) -> None:
        self.loss = loss
        self._diagonal = diagonal

    @property
    def diagonal(self) -> Tensor | None:
        """The step of each measurement, before any filter or vector acts."""
        return self._diagonal

    def update(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        """Return y⁺ for the prediction z = Ax."""
        return self.loss.dual_update(y, z, sigma if self._diagonal is None else sigma * self._diagonal)

    def times(self, values: Tensor) -> Tensor:
        """Return M · values, for one member of a stack."""
        return values if self._diagonal is None else for_one_member(self._diagonal, values.shape) * values


class DeflatedSteps(DualSteps):
    """M = S^½ (I − (1 − share) uuᴴ) S^½, so the step along the unit vector u is `share` of the others.

    Then M⁻¹ = S⁻¹ + c wwᴴ, with w = S^-½ u and c = 1 / share − 1. The proximal map in that metric is the one
    in S at the prediction z − tw, where t solves σt = c ⟨w, y⁺(t) − y⟩ (Becker and Fadili, 2012).
    """

    def __init__(self, loss: Misfit, diagonal: Tensor | None, vector: Tensor, share: float) -> None:
        super().__init__(loss, diagonal)
        roots = 1.0 if diagonal is None else for_one_member(diagonal, vector.shape).sqrt()
        self._share = share
        self._scaled = roots * vector
        self._w = torch.where(vector == 0, 0, vector / roots)

    def _along(self, direction: Tensor, values: Tensor) -> Tensor:
        return (direction.conj() * values).sum(tuple(range(-direction.ndim, 0)), keepdim=True)

    def update(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        def moved(t: Tensor | float) -> Tensor:
            return DualSteps.update(self, y, z - t * self._w, sigma)

        def residual(t: Tensor) -> Tensor:
            return self._along(self._w, moved(t) - y) - sigma * t / (1 / self._share - 1)

        # The residual falls as t rises. The root for a loss of no curvature bounds it from below.
        low = torch.zeros_like(self._along(self._w, y))
        at_low = residual(low)
        high = at_low * (1 - self._share) / sigma
        at_high = residual(high)
        if self.loss.function.form == "squares":
            return moved(_secant(low, at_low, high, at_high))
        is_short = at_high * at_low > 0
        low, at_low = torch.where(is_short, high, low), torch.where(is_short, at_high, at_low)
        high = torch.where(is_short, high / self._share, high)
        return moved(_regula_falsi(residual, low, at_low, high, residual(high)))

    def times(self, values: Tensor) -> Tensor:
        return super().times(values) - (1 - self._share) * self._along(self._scaled, values) * self._scaled


def _secant(one: Tensor, at_one: Tensor, other: Tensor, at_other: Tensor) -> Tensor:
    fall = at_one - at_other
    return one + (other - one) * torch.where(fall == 0, 0, at_one / torch.where(fall == 0, 1, fall))


def _regula_falsi(
    function: Callable[[Tensor], Tensor], old: Tensor, at_old: Tensor, new: Tensor, at_new: Tensor
) -> Tensor:
    """Return the root between two points, by the Illinois rule, which halves the value at a stale end."""
    for _ in range(_ROOT_STEPS):
        guess = _secant(new, at_new, old, at_old).clamp(torch.minimum(old, new), torch.maximum(old, new))
        at_guess = function(guess)
        crossed = at_guess * at_new < 0
        old, at_old = torch.where(crossed, new, old), torch.where(crossed, at_new, at_old / 2)
        new, at_new = guess, at_guess
    return new


class FilteredSteps(DualSteps):
    """Dual steps for least squares: y⁺ = y + E F E (z − b − y / w), where F = σR / (1 + σR) filters the
    last axis.

    With E² = w that is the exact proximal step in the metric E R E. It is also exact for a smaller E and
    for padded rows, in a metric that E R E bounds, so the minimiser is the same. Rows that weigh more than
    the typical one get E² = √(typical · w), or they would limit the primal step.
    """

    def __init__(self, loss: Misfit, response: Callable[[Tensor], Tensor | None]) -> None:
        super().__init__(loss, None)
        self.size = scipy.fft.next_fast_len(loss.b.shape[-1], real=True)
        values = response(torch.fft.rfftfreq(self.size, dtype=torch.float64))
        if values is None or not values.min() > 0:
            raise ValueError("each block of the operator must give a dual_filter that is positive everywhere")
        self.response = values.to(loss.b.real)

    @property
    def diagonal(self) -> Tensor | None:
        """E². It is made anew for each use, because it is as large as the data."""
        weights = self.loss.weights
        return None if weights is None else _tempered(weights, self.loss.typical_weight)

    def _filtered(self, rows: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(rows, self.size) * response
        return torch.fft.irfft(spectrum, self.size)[..., : rows.shape[-1]]

    def residual(self, y: Tensor, z: Tensor) -> Tensor:
        """Return z − b − y / w, which is zero at the minimum."""
        return z - self.loss.b - y / self.loss.divisors

    def change(self, residual: Tensor, sigma: float) -> Tensor:
        """Return y⁺ − y."""
        response = sigma * self.response / (1 + sigma * self.response)

        def of_piece(piece: tuple[slice, ...]) -> Tensor:
            if self.loss.weights is None:
                return self._filtered(residual[piece], response)
            roots = _tempered(self.loss.weights[piece], self.loss.typical_weight).sqrt()
            return roots * self._filtered(roots * residual[piece], response)

        parts = list(pieces(residual.shape))
        if len(parts) == 1 or len(parts[0]) == residual.ndim:
            return of_piece(()).contiguous()
        change = torch.empty_like(residual)
        for piece in parts:
            change[piece] = of_piece(piece)
        return change

    def update(self, y: Tensor, z: Tensor, sigma: float) -> Tensor:
        return y + self.change(self.residual(y, z), sigma)

    def times(self, values: Tensor) -> Tensor:
        diagonal = self.diagonal
        roots = 1.0 if diagonal is None else for_one_member(diagonal, values.shape).sqrt()
        return roots * self._filtered(roots * values, self.response)


def _tempered(weights: Tensor, typical: float) -> Tensor:
    weights = weights.detach()
    return torch.minimum(weights, math.sqrt(typical) * weights.sqrt())


def for_one_member(values: Tensor, shape: Shape | torch.Size) -> Tensor:
    """Return the largest values over a stack, which give a norm that holds for each of its members."""
    values = values.detach()
    return values if values.shape == shape else values.reshape(-1, *shape).amax(0)
