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
from .spectrum import squared_norm

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from .partitions import Rows

MEMORY_BUDGET = 2**30  # Bytes that an operator may spend on a stored matrix, unless told otherwise.
_UNKNOWN_COST = 10  # For each value read or written.


class Operator(nn.Module):
    """A real linear map from arrays of `in_shape` to arrays of `out_shape`.

    A subclass writes `forward` and `adjoint` for one tensor. Both then also take NumPy arrays and
    leading batch axes, check shapes, and have each other as their backward. To autograd, an operator's
    own parameters are constants. A subclass that sets `batched` gets the whole batch at once, on
    one leading axis.
    """

    batched = False
    #: What a partition deals out, in the plural.
    row_name = "rows"
    #: Whether no entry is negative. A bound on the norm is then cheap, and certain.
    is_nonnegative = False

    def __init__(self, in_shape: Any, out_shape: Any, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.in_shape: Shape = as_shape(in_shape, "in_shape")
        self.out_shape: Shape = as_shape(out_shape, "out_shape")
        # These hold no values, but follow `.to()`. An open precision is settled once the two agree.
        self.register_buffer("_precision", torch.empty(0, dtype=dtype or torch.float32), persistent=False)
        if dtype is None:
            self.register_buffer("_open_precision", torch.empty(0, dtype=torch.float64), persistent=False)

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
        precision, other = self._buffers["_precision"], self._buffers.get("_open_precision")
        if other is None or (precision is not None and other.dtype == precision.dtype):
            return precision
        inner = (child._first_float() for child in self.children() if isinstance(child, Operator))
        held = (tensor for tensor in itertools.chain(self.parameters(), self.buffers()) if tensor.numel())
        return next(
            (t for t in itertools.chain(inner, held) if t is not None and t.is_floating_point()), None
        )

    @property
    def dtype(self) -> torch.dtype | None:
        """The precision that NumPy input is computed in, at least float32; None follows the input."""
        tensor = self._first_float()
        return None if tensor is None else torch.float64 if tensor.dtype == torch.float64 else torch.float32

    @property
    def device(self) -> torch.device:
        tensor = self._first_float()
        return (self.get_buffer("_precision") if tensor is None else tensor).device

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
        return math.sqrt(squared_norm(self, 1e-3))

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        """A quick estimate of x from y = Ax, if there is one, for `auto` to start from."""
        return None

    def to_scipy(self) -> LinearOperator:
        """This operator on flat NumPy vectors, in its own precision."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.out_shape), math.prod(self.in_shape)),
            matvec=lambda x: self(x.reshape(self.in_shape)).ravel(),
            rmatvec=lambda y: self.adjoint(y.reshape(self.out_shape)).ravel(),
            matmat=lambda x: self(x.T.reshape(-1, *self.in_shape)).reshape(x.shape[1], -1).T,
            rmatmat=lambda y: self.adjoint(y.T.reshape(-1, *self.out_shape)).reshape(y.shape[1], -1).T,
            dtype="float32" if self.dtype == torch.float32 else "float64",
        )

    def stored_matrix(self) -> Any:
        """The entries as a tensor or a SciPy CSR array, for solvers that read single rows or columns."""
        return None

    @property
    def row_shape(self) -> Shape:
        """The leading axes of the output that partitions divide; by default all of them."""
        return self.out_shape

    @property
    def row_count(self) -> int:
        return math.prod(self.row_shape)

    @property
    def cost(self) -> float:
        """A rough price of one application, in stored sparse entries. `auto` compares it with a block's."""
        return _UNKNOWN_COST * (math.prod(self.in_shape) + math.prod(self.out_shape))

    @property
    def period(self) -> int | None:
        """Rows this far apart share their work, so interleaved blocks are cheap if their count divides it."""
        return None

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
        with torch.no_grad():
            results = [as_tensor(method(self, item), f"the result of {method.__name__}") for item in stack]
        if results and results[0].shape != shape:
            raise ValueError(f"{method.__name__} returned shape {tuple(results[0].shape)}, not {shape}")
        return torch.stack(results).to(stack) if results else stack.new_zeros(0, *shape)

    @functools.wraps(method)
    def apply(self: Operator, value: Any) -> Any:
        source, target = (self.out_shape, self.in_shape) if is_adjoint else (self.in_shape, self.out_shape)
        if (
            type(value) is Tensor
            and value.dtype == self.dtype
            and value.shape == source
            and not value.requires_grad
        ):
            # A solver's call, thousands of times a second.
            return on_stack(self, value.unsqueeze(0)).squeeze(0)
        tensor = as_tensor(value, name, self.dtype)
        if tensor is not value and not isinstance(value, Tensor):
            tensor = tensor.to(self.device)
        batch = batch_shape(tensor, source, name)
        stack = tensor.reshape(-1, *source)
        if stack.requires_grad:
            transpose = self.forward if is_adjoint else self.adjoint
            result = _Linear.apply(stack, functools.partial(on_stack, self), transpose)
        else:
            result = on_stack(self, stack)
        return like_input(result.reshape(batch + target), value)

    return apply
