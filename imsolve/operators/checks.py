"""Test that an operator is linear, and that its adjoint is its adjoint."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .arguments import in_double, number_type
from .base import Operator
from .linalg import dot

_TOLERANCE = 1e-3


def _noise(operator: Operator) -> list[Tensor]:
    """Return two random inputs and one random output."""
    random = torch.Generator().manual_seed(0)
    shapes = operator.in_shape, operator.in_shape, operator.out_shape
    return [
        torch.randn(shape, generator=random, dtype=number_type(None, is_complex)).to(operator.device)
        for shape, is_complex in zip(shapes, (operator.is_complex[0], *operator.is_complex), strict=True)
    ]


@torch.no_grad()
def require_linear(operator: Operator) -> None:
    x, z, _ = _noise(operator)
    image, other, mixed = (in_double(operator(value)) for value in (x, z, 2 * x - 3 * z))
    error = float((2 * image - 3 * other - mixed).norm()) / (float(image.norm()) or 1.0)
    if error <= _TOLERANCE:
        return
    evidence = (
        f"A(2x − 3z) and 2A(x) − 3A(z) differ by {error:.2g} of A(x)"
        if math.isfinite(error)
        else "it returned NaN or infinity for a random input"
    )
    raise ValueError(
        f"the operator is not linear: {evidence}. Look for a bias, a clamp or added noise. If a nonlinearity "
        "follows a linear map, give the map as the operator, and write the rest as an `imsolve.losses.Loss`."
    )


@torch.no_grad()
def adjoint_error(operator: Operator) -> str | None:
    """Return what is wrong with the adjoint, if anything."""
    x, _, y = _noise(operator)
    image = in_double(operator(x))
    size = float(image.norm()) or 1.0
    # Zero-mean noise shows a wrong pattern, and A(x) itself a wrong factor.
    for probe, usual in ((y, size), (image.to(y.dtype), size * size)):
        forwards = dot(image, in_double(probe))
        backwards = dot(in_double(x), in_double(operator.adjoint(probe)))
        if not abs(forwards - backwards) <= _TOLERANCE * usual:
            return (
                f"the adjoint does not match: ⟨Ax, y⟩ is {forwards:.6g}, but ⟨x, Aᵀy⟩ is {backwards:.6g}. "
                "Solvers may diverge; as_operator can derive the adjoint of a torch function."
            )
    return None


def check_operator(operator: Operator) -> None:
    """Test on random inputs that an operator is linear, and that ⟨Ax, y⟩ = ⟨x, Aᴴy⟩.

    Args:
        operator: The operator to test.

    Returns:
        Nothing. It raises a ValueError that names the fault, if there is one.

    Examples:
        >>> from imsolve.operators import Haar, check_operator
        >>> check_operator(Haar((8, 8)))
    """
    require_linear(operator)
    if (message := adjoint_error(operator)) is not None:
        raise ValueError(message)
