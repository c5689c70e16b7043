"""What a linear operator is."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .arguments import Shape, as_shape, as_tensor, batch_shape, like_input
from .partitions import Partition, Subsets, as_rows
from .spectrum import largest_eigenvalue

if TYPE_CHECKING:
    from .partitions import Rows


class Operator(nn.Module):
    """A real linear map from arrays of `in_shape` to arrays of `out_shape`.

    A subclass writes `forward` and `adjoint` for one tensor. Both then also take NumPy arrays and
    leading batch axes, check shapes, and have each other as their backward. A subclass that sets
    `batched` gets the whole batch at once, on one leading axis.
    """

    batched = False
    #: What a partition deals out, in the plural.
    row_name = "rows"

    def __init__(self, in_shape: Any, out_shape: Any, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.in_shape: Shape = as_shape(in_shape, "in_shape")
        self.out_shape: Shape = as_shape(out_shape, "out_shape")
        # Holds no values: it follows `.to()`, so that operators without tensors have a precision.
        self.register_buffer("_precision", None if dtype is None else torch.empty(0, dtype=dtype), False)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for direction in ("forward", "adjoint"):
            if direction in vars(cls):
                setattr(cls, direction, _public(vars(cls)[direction], direction == "adjoint"))

    def forward(self, x: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y); as_operator can derive it")

    def _first_float(self) -> Tensor | None:
        precision = self._buffers["_precision"]
        if precision is not None:
            return precision
        tensors = itertools.chain(self.parameters(), self.buffers())
        return next((tensor for tensor in tensors if tensor.is_floating_point()), None)

    @property
    def dtype(self) -> torch.dtype | None:
        """The precision that NumPy input is computed in; None follows the input."""
        tensor = self._first_float()
        return None if tensor is None else tensor.dtype

    @property
    def device(self) -> torch.device:
        tensor = self._first_float()
        return torch.device("cpu") if tensor is None else tensor.device

    @property
    def T(self) -> Operator:
        from .algebra import Adjoint

        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        from .algebra import Composition

        return Composition(self, other) if isinstance(other, Operator) else self(other)

    def __mul__(self, factor: float) -> Operator:
        from .algebra import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # Lets a NumPy scalar on the left reach __rmul__.

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / divisor)

    def __neg__(self) -> Operator:
        return self * -1.0

    def norm(self) -> float:
        """The largest singular value, to about four digits."""
        like = torch.empty(self.in_shape, dtype=self.dtype, device=self.device)
        return math.sqrt(largest_eigenvalue(lambda x: self.adjoint(self(x)), like, 1e-3).value)

    @property
    def row_shape(self) -> Shape:
        """The leading axes of the output that partitions divide; by default all of them."""
        return self.out_shape

    @property
    def row_count(self) -> int:
        return math.prod(self.row_shape)

    def select(self, rows: Any) -> Operator:
        """The operator that yields only these rows, along one leading axis."""
        return self._select(as_rows(rows, self.row_count))

    def _select(self, rows: Rows) -> Operator:
        """Override this where some of the rows cost less than all."""
        from .algebra import Masked

        return Masked(self, rows)

    def take_rows(self, y: Tensor, rows: Rows) -> Tensor:
        """The part of the measurements `y` that `select(rows)` yields."""
        first = y.ndim - len(self.out_shape)
        flat = y.reshape(*y.shape[:first], self.row_count, *self.out_shape[len(self.row_shape) :])
        return flat.index_select(first, torch.tensor(rows, device=y.device))

    def partition(self, subsets: int, scheme: str = "interleaved", seed: int = 0) -> Subsets:
        """Deal the rows into `subsets` operators: "interleaved", "contiguous" or "random"."""
        return Subsets(self, Partition.make(self.row_count, subsets, scheme, seed, self.row_name))

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"


class _Linear(torch.autograd.Function):
    """A map whose backward is another map, so that kernels outside torch are differentiable."""

    @staticmethod
    def forward(context: Any, value: Tensor, apply: Callable[..., Tensor], transpose: Any) -> Tensor:
        context.transpose = transpose
        return apply(value.detach())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return context.transpose(gradient), None, None


def _public(method: Callable[..., Tensor], is_adjoint: bool) -> Callable[..., Any]:
    """Give a subclass's `forward` or `adjoint` the behaviour that `Operator` promises."""
    name = "y" if is_adjoint else "x"

    def on_stack(self: Operator, stack: Tensor) -> Tensor:
        if self.batched:
            return method(self, stack)
        shape = self.in_shape if is_adjoint else self.out_shape
        results = [as_tensor(method(self, item), f"the result of {method.__name__}") for item in stack]
        if results and results[0].shape != shape:
            raise ValueError(f"{method.__name__} returned shape {tuple(results[0].shape)}, not {shape}")
        return torch.stack(results).to(stack) if results else stack.new_zeros(0, *shape)

    @functools.wraps(method)
    def apply(self: Operator, value: Any) -> Any:
        source, target = (self.out_shape, self.in_shape) if is_adjoint else (self.in_shape, self.out_shape)
        tensor = as_tensor(value, name, self.dtype)
        if tensor is not value and not isinstance(value, Tensor):
            tensor = tensor.to(self.device)
        batch = batch_shape(tensor, source, name)
        stack = tensor.reshape(-1, *source)
        # An operator with trainable parameters is left to autograd, which also reaches those.
        if stack.requires_grad and not any(parameter.requires_grad for parameter in self.parameters()):
            transpose = self.forward if is_adjoint else self.adjoint
            result = _Linear.apply(stack, functools.partial(on_stack, self), transpose)
        else:
            result = on_stack(self, stack)
        return like_input(result.reshape(batch + target), value)

    return apply
