"""Test that an operator is linear, and that its adjoint is its adjoint."""

from __future__ import annotations

import math

import torch

from .arguments import in_double, number_type
from .base import Operator
from .linalg import dot

_TOLERANCE = 1e-3


@torch.no_grad()
def adjoint_errors(operator: Operator) -> list[str]:
    random = torch.Generator().manual_seed(0)
    x, z, y = (
        torch.randn(shape, generator=random, dtype=number_type(None, is_complex)).to(operator.device)
        for shape, is_complex in zip(
            (operator.in_shape, operator.in_shape, operator.out_shape),
            (operator.is_complex[0], *operator.is_complex),
            strict=True,
        )
    )
    image, other, mixed = (in_double(operator(value)) for value in (x, z, 2 * x - 3 * z))
    size = float(image.norm()) or 1.0
    error = float((2 * image - 3 * other - mixed).norm()) / size
    if not math.isfinite(error):
        return ["the operator is not linear: it returned NaN or infinity for a random input"]
    if error > _TOLERANCE:
        return [
            f"the operator is not linear: A(2x − 3z) and 2A(x) − 3A(z) differ by {error:.2g} of A(x). Look "
            "for a bias, a clamp or added noise."
        ]
    # Zero-mean noise shows a wrong pattern, and A(x) itself a wrong factor.
    for probe, usual in ((y, size), (image.to(y.dtype), size * size)):
        forwards, backwards = (
            dot(image, in_double(probe)),
            dot(in_double(x), in_double(operator.adjoint(probe))),
        )
        if not abs(forwards - backwards) <= _TOLERANCE * usual:
            return [
                f"the adjoint does not match: ⟨Ax, y⟩ is {forwards:.6g}, but ⟨x, Aᵀy⟩ is {backwards:.6g}. "
                "Solvers may diverge; as_operator can derive the adjoint of a torch function."
            ]
    return []


def check_operator(operator: Operator) -> None:
    """Raise ValueError if random inputs show that `operator` is not linear, or has a wrong adjoint."""
    for message in adjoint_errors(operator):
        raise ValueError(message)
