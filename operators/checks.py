"""Test that an operator is linear, and that its adjoint is its adjoint."""

from __future__ import annotations

import math

import torch

from .base import Operator
from .spectrum import dot

_TOLERANCE = 1e-3


@torch.no_grad()
def faults(operator: Operator) -> list[str]:
    random = torch.Generator().manual_seed(0)
    x, z, y = (
        torch.randn(shape, generator=random).to(operator.device)
        for shape in (operator.in_shape, operator.in_shape, operator.out_shape)
    )
    image, other, mixed = (operator(value).double() for value in (x, z, 2 * x - 3 * z))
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
    for probe, usual in ((y, size), (image.to(x.dtype), size * size)):
        forwards, backwards = dot(image, probe.double()), dot(x.double(), operator.adjoint(probe).double())
        if not abs(forwards - backwards) <= _TOLERANCE * usual:
            return [
                f"the adjoint does not match: ⟨Ax, y⟩ is {forwards:.6g}, but ⟨x, Aᵀy⟩ is {backwards:.6g}. "
                "Solvers may diverge; as_operator can derive the adjoint of a torch function."
            ]
    return []


def check_operator(operator: Operator) -> None:
    """Raise ValueError if random inputs show that `operator` is not linear, or has a wrong adjoint."""
    for fault in faults(operator):
        raise ValueError(fault)
