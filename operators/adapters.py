"""Make an operator of whatever a user has."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .arguments import Shape, as_shape, as_tensor
from .base import Operator
from .checks import faults
from .inference import evaluating
from .matrix import Matrix


def as_operator(
    forward: Any, adjoint: Callable[..., Any] | None = None, in_shape: Any = None, *, check: bool = True
) -> Operator:
    """Wrap a function or module, a matrix, a SciPy or PyLops operator, or a DeepInverse physics.

    A function takes one tensor of `in_shape`. Without `adjoint`, autograd supplies it. Unless `check`
    is false, a map that is not linear or an adjoint that does not match gets a warning.
    """
    if isinstance(forward, Operator):
        return forward
    if scipy.sparse.issparse(forward) or isinstance(forward, Tensor | np.ndarray | list):
        return Matrix(forward, in_shape)
    operator: Operator
    if hasattr(forward, "matvec") and hasattr(forward, "rmatvec"):
        operator = _OnVectors(forward, in_shape)
    elif not callable(forward):
        raise TypeError(
            f"cannot make an operator of {type(forward).__name__}; pass a function, a module, a matrix, or "
            "a SciPy or PyLops operator"
        )
    elif in_shape is None:
        raise ValueError("a function needs the shape of its input: as_operator(function, in_shape=(64, 64))")
    elif hasattr(forward, "A") and hasattr(forward, "A_adjoint"):
        operator = _Physics(forward, as_shape(in_shape, "in_shape"))
    else:
        operator = _Function(forward, adjoint, as_shape(in_shape, "in_shape"))
    for fault in faults(operator) if check else ():
        warnings.warn(fault, stacklevel=2)
    return operator


class _Function(Operator):
    def __init__(
        self, function: Callable[..., Any], transpose: Callable[..., Any] | None, in_shape: Shape
    ) -> None:
        results, failure = {}, None
        # The function may hold tensors of one precision, and refuse the other.
        for dtype in (torch.float64, torch.float32):
            try:
                with torch.no_grad(), evaluating(function):
                    results[dtype] = function(torch.zeros(in_shape, dtype=dtype, device=_device_of(function)))
            except (RuntimeError, TypeError, ValueError, IndexError) as error:
                failure = error
        if not results:
            raise ValueError(f"forward failed on a tensor of in_shape {in_shape}: {failure}") from failure
        self._only = next(iter(results)) if len(results) == 1 else None
        super().__init__(in_shape, as_tensor(results.popitem()[1], "the result of forward").shape, self._only)
        self.function, self.transpose = function, transpose
        self.to(_device_of(function))

    def _cast(self, value: Tensor) -> Tensor:
        # `.to()` converts a module, but not what a function has closed over.
        return value.to(
            (self.dtype if isinstance(self.function, torch.nn.Module) else self._only) or value.dtype,
            copy=True,
        )

    def forward(self, x: Tensor) -> Tensor:
        with evaluating(self.function):
            return self.function(self._cast(x))

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._cast(y)
        if self.transpose is not None:
            with evaluating(self.transpose):
                return self.transpose(y)
        with torch.enable_grad(), evaluating(self.function):
            x = y.new_zeros(self.in_shape, requires_grad=True)
            try:
                return torch.autograd.grad(self.function(x.clone()), x, y)[0]
            except (RuntimeError, TypeError, AssertionError) as error:
                raise ValueError(
                    f"autograd cannot derive the adjoint of forward ({error}); pass `adjoint`"
                ) from error


def _device_of(function: Any) -> torch.device:
    tensors = [*function.parameters(), *function.buffers()] if isinstance(function, torch.nn.Module) else []
    return tensors[0].device if tensors else torch.device("cpu")


class _OnVectors(Operator):
    """SciPy's and PyLops's operators, which map flat NumPy arrays."""

    def __init__(self, inner: Any, in_shape: Any) -> None:
        if np.dtype(inner.dtype).kind == "c":
            raise TypeError(
                "the operator is complex; wrap it in a function that puts the imaginary part on an axis"
            )
        in_shape = as_shape(
            getattr(inner, "dims", inner.shape[1]) if in_shape is None else in_shape, "in_shape"
        )
        if np.prod(in_shape) != inner.shape[1]:
            raise ValueError(
                f"in_shape {in_shape} must have a pixel for each of the {inner.shape[1]} columns"
            )
        dtype = torch.float32 if inner.dtype == np.float32 else torch.float64
        super().__init__(in_shape, getattr(inner, "dimsd", inner.shape[0]), dtype)
        self.inner = inner

    def forward(self, x: Tensor) -> Any:
        return self.inner.matvec(x.numpy(force=True).flatten()).reshape(self.out_shape)

    def adjoint(self, y: Tensor) -> Any:
        return self.inner.rmatvec(y.numpy(force=True).flatten()).reshape(self.in_shape)


class _Physics(Operator):
    """A linear physics of DeepInverse, which maps (batch, channels, ...) without its noise model."""

    batched = True

    def __init__(self, physics: Any, in_shape: Shape) -> None:
        self._grey = len(in_shape) == 2
        probe = physics.A(torch.zeros(1, *(1,) * self._grey, *in_shape, device=_device_of(physics)))
        self._measured = tuple(as_tensor(probe, "the result of the physics").shape[1:])
        drops_channel = self._grey and len(self._measured) > 1 and self._measured[0] == 1
        super().__init__(in_shape, self._measured[drops_channel:], torch.float32)
        self.physics = physics
        self.to(probe.device)

    def forward(self, x: Tensor) -> Tensor:
        images = x[:, None] if self._grey else x
        return self.physics.A(images.to(self.dtype)).reshape(len(x), *self.out_shape).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        images = self.physics.A_adjoint(y.reshape(len(y), *self._measured).to(self.dtype))
        return images.reshape(len(y), *self.in_shape).to(y.dtype)
