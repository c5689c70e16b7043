"""What a linear operator is."""

from __future__ import annotations

import importlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..base.arguments import ArrayMaps, Rows, Shape, ShapeLike, as_shape, whole_number
from .arguments import number_type
from .calling import public
from .following import follows, held_tensors, may_ask
from .linalg import Bracket, lanczos_brackets, perron_brackets, squared_norm, upper_bound
from .partitions import Partition, RowsLike, Subsets, as_rows
from .transforms import OPERATORS

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator

MEMORY_BUDGET = 2**30  # Bytes that an operator may spend on a stored matrix, unless told otherwise.
NORM_TOLERANCE = 0.03  # Of a bound on ‖A‖². A loose bound shortens the step, but is still a bound.
_UNKNOWN_COST = 10  # The cost of an unknown operator, for each value that it reads or writes.


class Operator(nn.Module):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    A subclass writes `forward` and `adjoint` for one tensor. Both then also take NumPy arrays and leading
    batch axes, check shapes, and have each other as their backward. Where the operator holds a tensor that
    asks for gradients, autograd follows the methods themselves. A subclass that sets `batched` gets the whole
    batch at once, on one leading axis.

    `dtype` is the input's type and `out_dtype` the output's, which is the same by default. The adjoint is for
    the inner product Re⟨u, v⟩: the conjugate transpose, and its real part where the input is real. A real
    operator also takes complex arrays, as A(u + iv) = Au + iAv.

    The last `spatial_axes` axes of the input are space, which priors such as TV span; by default up to two.

    Args:
        in_shape: The shape of one input.
        out_shape: The shape of one output.
        dtype: The input's type; by default it follows the input.
        out_dtype: The output's type, if it differs.
        spatial_axes: How many of the input's last axes are space.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Operator
        >>> class Reverse(Operator):
        ...     def forward(self, x):
        ...         return x.flip(0)
        ...
        ...     def adjoint(self, y):
        ...         return y.flip(0)
        >>> Reverse((3,), (3,))(np.arange(3.0)).tolist()
        [2.0, 1.0, 0.0]
    """

    batched = False
    #: What a partition divides, in the plural.
    row_name = "rows"
    #: Whether no entry is negative. A bound on the norm is then cheap, and certain.
    is_nonnegative: bool | follows = False
    #: Whether a stack's members may be an image's colours, rather than slices.
    stacks_colours = True
    _runs_users_code = False
    _blocks_copy_tensors = False  # Whether `_select` copies its rows out of a tensor that may be learned.
    # The classes behind A.T, A @ B, 2 * A and A.select(). They are operators, so `algebra` enters them here.
    _algebra: ClassVar[dict[str, Callable[..., Operator]]] = {}

    def __init__(
        self,
        in_shape: ShapeLike,
        out_shape: ShapeLike,
        dtype: torch.dtype | None = None,
        *,
        out_dtype: torch.dtype | None = None,
        spatial_axes: int | None = None,
    ) -> None:
        super().__init__()
        OPERATORS[id(self)] = self
        self.in_shape: Shape = as_shape(in_shape, "in_shape")
        self.out_shape: Shape = as_shape(out_shape, "out_shape")
        self.spatial_axes = (
            min(len(self.in_shape), 2) if spatial_axes is None else whole_number(spatial_axes, "spatial_axes")
        )
        if self.spatial_axes > len(self.in_shape):
            raise ValueError(f"spatial_axes is {spatial_axes}, but in_shape {self.in_shape} has fewer axes")
        out_dtype = out_dtype or dtype
        self.is_complex = bool(dtype and dtype.is_complex), bool(out_dtype and out_dtype.is_complex)
        self.family = object()
        # Empty buffers that follow `.to()`. With dtype=None the operator follows its input until `.to(dtype)`
        # is called, which shows as the two having one type.
        self.register_buffer(
            "_precision", torch.empty(0, dtype=number_type(dtype or out_dtype, False)), persistent=False
        )
        if out_dtype is None:
            self.register_buffer("_open_precision", torch.empty(0, dtype=torch.float64), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        OPERATORS[id(self)] = self  # A copy is made without `__init__`.

    def __init_subclass__(cls, role: str | None = None, **options: object) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("imsolve."):
            cls._runs_users_code = True
        if role is not None:
            Operator._algebra[role] = cls
        for direction in ("forward", "adjoint"):
            if direction in vars(cls):
                setattr(cls, direction, public(vars(cls)[direction], direction == "adjoint"))

    @staticmethod
    def _derived(role: str) -> Callable[..., Operator]:
        if role not in Operator._algebra:
            importlib.import_module(".algebra", __package__)
        return Operator._algebra[role]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let `.to()` and `.double()` change the precision of real and complex buffers alike, and never their
        kind.
        """

        def converted(tensor: Tensor) -> Tensor:
            real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            try:
                result = fn(real)
            except TypeError:  # Some devices, such as Apple's, have no float64.
                if real.dtype != torch.float64:
                    raise
                result = fn(real.float())
            result = result.real.contiguous() if result.is_complex() else result
            return (
                torch.view_as_complex(result.to(number_type(result.dtype, False)))
                if tensor.is_complex()
                else result
            )

        return super()._apply(converted, recurse)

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
        tensors = (tensor for tensor in itertools.chain(inner, held) if tensor is not None)
        return next((tensor for tensor in tensors if tensor.is_floating_point() or tensor.is_complex()), None)

    @property
    def precision(self) -> torch.dtype | None:
        """float32 or float64, which NumPy input is computed in; None follows the input."""
        tensor = self._first_float()
        return None if tensor is None else number_type(tensor.dtype, False)

    @property
    def dtype(self) -> torch.dtype | None:
        """The input's type."""
        return self.precision and number_type(self.precision, self.is_complex[0])

    @property
    def out_dtype(self) -> torch.dtype | None:
        return self.precision and number_type(self.precision, self.is_complex[1])

    @property
    def device(self) -> torch.device:
        tensor = self._first_float()
        return (self.get_buffer("_precision") if tensor is None else tensor).device

    @property
    def T(self) -> Operator:
        """The adjoint. For a complex operator it is the conjugate transpose, as `H` is."""
        return self._derived("adjoint")(self)

    @property
    def H(self) -> Operator:
        return self.T

    def __matmul__(self, other: Any) -> Any:
        return self._derived("composition")(self, other) if isinstance(other, Operator) else self(other)

    def __mul__(self, factor: complex) -> Operator:
        return self._derived("scaled")(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # Lets a NumPy scalar on the left reach __rmul__.

    def __truediv__(self, divisor: complex) -> Operator:
        return self * (1 / divisor)

    def __add__(self, other: Operator) -> Operator:
        return self._derived("sum")(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: Operator) -> Operator:
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __neg__(self) -> Operator:
        return self * -1.0

    def norm(self) -> float:
        """Return the largest singular value, to about four digits."""
        return math.sqrt(squared_norm(self, 1e-3))

    def norm_bound(self) -> float:
        """Return an upper bound on the norm, within 2% of it. Override it where a formula gives one."""
        return math.sqrt(upper_bound(self.brackets(), NORM_TOLERANCE).upper)

    def brackets(
        self,
        weights: Tensor | None = None,
        metric: Tensor | None = None,
        like: Tensor | None = None,
        flat_response: Tensor | None = None,
    ) -> Iterator[Bracket]:
        """Yield ever closer bounds on ‖√weights A √metric‖², in the precision of `like`.

        `flat_response` is A of an image of ones.
        """
        like = torch.empty(0, dtype=self.precision, device=self.device) if like is None else like.real
        if not self.is_nonnegative:
            return lanczos_brackets(self, weights, metric, like)
        start = self(like.new_ones(self.in_shape)) if flat_response is None else flat_response
        is_small = start.is_cpu and start.numel() < 2**15
        return perron_brackets(self, weights, metric, start, self._on_arrays(start) if is_small else None)

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        """Return a quick estimate of x from y = Ax, if there is one, for `auto` to start from."""
        return None

    def dual_steps(self) -> float | Tensor | None:
        """Return positive steps for the measurements that make AAᴴ more like the identity, if some are known.

        They broadcast against the output, and should be about one for a typical row; density compensation is
        an example. A number says that equal steps suit. With None, `auto` probes the operator for them.
        """
        return None

    def dual_filter(self, frequencies: Tensor) -> Tensor | None:
        """Return the response of a filter along the output's last axis that makes AAᴴ more like the identity.

        `frequencies` are in cycles a sample, and the response lies in (0, 1]. `auto` asks each block.
        """
        return None

    def _on_arrays(self, like: Tensor) -> ArrayMaps | None:
        """Return `forward` and `adjoint` for NumPy stacks like these measurements, with no checks, if kernels
        give them.
        """
        return None

    def coarsened(self) -> Operator | None:
        """Return a much smaller operator with the same rows and nearly the same SA factor, if this one is
        large.
        """
        return None

    def extension_for(self, y: Tensor) -> tuple[Operator, tuple[slice, ...]] | None:
        """If `y` shows an object that reaches beyond the image, return a larger image's operator, and where
        this image lies in that.
        """
        return None

    def to_scipy(self) -> LinearOperator:
        """Return this operator on flat NumPy vectors, in its own precision."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.out_shape), math.prod(self.in_shape)),
            matvec=lambda x: self(x.reshape(self.in_shape)).ravel(),
            rmatvec=lambda y: self.adjoint(y.reshape(self.out_shape)).ravel(),
            matmat=lambda x: self(x.T.reshape(-1, *self.in_shape)).reshape(x.shape[1], -1).T,
            rmatmat=lambda y: self.adjoint(y.T.reshape(-1, *self.out_shape)).reshape(y.shape[1], -1).T,
            dtype=torch.empty(0, dtype=number_type(self.precision or torch.float64, any(self.is_complex)))
            .numpy()
            .dtype,
        )

    def stored_matrix(self) -> Tensor | csr_array | None:
        """Return the entries as a tensor or a SciPy CSR array,
        for solvers that read single rows or columns.
        """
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

    def preferred_subsets(self, wanted: int) -> int:
        """Return a number of interleaved subsets near `wanted` whose blocks are cheaper, if there is one."""
        return wanted

    def select(self, rows: RowsLike) -> Operator:
        """Return the operator that yields only these rows, along one leading axis."""
        rows = as_rows(rows, self.row_count)
        may_change = self._blocks_copy_tensors and any(may_ask(tensor) for _, tensor in held_tensors(self))
        block = self._derived("reselected")(self, rows) if may_change else self._select(rows)
        vars(block).update(family=self.family, spatial_axes=self.spatial_axes)
        return block

    def _select(self, rows: Rows) -> Operator:
        """Override this where some of the rows cost less than all."""
        return self._derived("masked")(self, rows)

    def take_rows(self, y: Tensor, rows: Rows | Tensor) -> Tensor:
        """Return the part of the measurements `y` that `select(rows)` yields."""
        first = y.ndim - len(self.out_shape)
        flat = y.reshape(*y.shape[:first], self.row_count, *self.out_shape[len(self.row_shape) :])
        return flat.index_select(
            first, rows if isinstance(rows, Tensor) else torch.from_numpy(np.array(rows)).to(y.device)
        )

    def partition(self, subsets: int, scheme: str = "interleaved", seed: int = 0) -> Subsets[Operator]:
        """Partition the rows into `subsets` operators: "interleaved", "contiguous" or "random"."""
        return Subsets(self, Partition.make(self.row_count, subsets, scheme, seed, self.row_name))

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"
