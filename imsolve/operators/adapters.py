"""Make an operator of whatever a user has."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from ..base.arguments import Array, Rows, Shape, ShapeLike, as_shape
from ..base.notices import ignoring, warn
from .arguments import Values, as_values, number_type
from .base import Operator
from .checks import adjoint_error, require_linear
from .evaluation import evaluating
from .following import used_tensors
from .matrix import Matrix

_FOR_EACH_SAMPLE = (
    "If it has a filter or a mask for each sample, make the whole batch the unknown: "
    "as_operator(physics.A, physics.A_adjoint, (batch, channels, rows, columns), spatial_axes=2)"
)


def as_operator(
    forward: object,
    adjoint: Callable[[Tensor], Values] | None = None,
    in_shape: ShapeLike | None = None,
    *,
    check: bool = True,
    dtype: torch.dtype | None = None,
    spatial_axes: int | None = None,
) -> Operator:
    """Wrap a linear map of any kind as an `Operator`.

    Args:
        forward: A torch function or module, a matrix, a SciPy, PyLops or SigPy operator, or a DeepInverse
            physics. A function takes one tensor.
        adjoint: The adjoint of a function; by default autograd supplies it.
        in_shape: The shape of one input.
        check: Whether to refuse a map that is not linear, and to warn of an adjoint that does not match.
        dtype: The input's type. By default it is complex if the output is, and the map is linear over the
            complex numbers.
        spatial_axes: How many of the input's last axes are space; by default up to two.

    Returns:
        The operator.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import as_operator
        >>> A = as_operator(lambda x: x.cumsum(0), in_shape=(3,))
        >>> A.adjoint(np.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """
    if isinstance(forward, Operator):
        is_made_real = dtype is not None and not dtype.is_complex and forward.is_complex[0]
        return _OfReal(forward) if is_made_real else forward
    operator: Operator
    if scipy.sparse.issparse(forward) or isinstance(forward, Tensor | np.ndarray | list):
        operator, check = Matrix(forward, in_shape), False
    elif hasattr(forward, "matvec") and hasattr(forward, "rmatvec"):
        operator = _OnVectors(forward, in_shape)
    elif hasattr(forward, "ishape") and hasattr(forward, "H"):
        operator = _of_sigpy(forward, dtype)
    elif not callable(forward):
        raise TypeError(
            f"cannot make an operator of {type(forward).__name__}; pass a function, a module, a matrix, or "
            "a SciPy or PyLops operator"
        )
    elif in_shape is None:
        raise ValueError("a function needs the shape of its input: as_operator(function, in_shape=(64, 64))")
    elif hasattr(forward, "A") and hasattr(forward, "A_adjoint"):
        operator = _Physics(forward, as_shape(in_shape, "in_shape"), dtype)
    else:
        operator = _Function(forward, adjoint, as_shape(in_shape, "in_shape"), dtype)
    if dtype is not None:
        if dtype.is_complex != operator.is_complex[0] and any(operator.is_complex):
            operator.is_complex = dtype.is_complex, True
        operator = (
            operator.to(number_type(dtype, False)) if not isinstance(forward, torch.nn.Module) else operator
        )
    if spatial_axes is not None:
        operator.spatial_axes = Operator(operator.in_shape, 1, spatial_axes=spatial_axes).spatial_axes
    if check:
        require_linear(operator)
        if (message := adjoint_error(operator)) is not None:
            warn(message, stacklevel=2)
    return operator


class _OfReal(Operator):
    """A complex operator, on images that are known to be real."""

    batched = True

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.in_shape, inner.out_shape, spatial_axes=inner.spatial_axes)
        self.inner, self.is_complex = inner, (False, inner.is_complex[1])
        self.row_name, self.stacks_colours = inner.row_name, inner.stacks_colours

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y).real.contiguous()

    @property
    def row_shape(self) -> Shape:
        return self.inner.row_shape

    def _select(self, rows: Rows) -> Operator:
        return _OfReal(self.inner.select(rows))

    @property
    def cost(self) -> float:
        return self.inner.cost


class _Function(Operator):
    _runs_users_code = True

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        transpose: Callable[[Tensor], Values] | None,
        in_shape: Shape,
        dtype: torch.dtype | None,
    ) -> None:
        results: dict[torch.dtype, Tensor] = {}
        failure, device = None, _device_of(function)
        # The function may hold tensors of one type, and refuse the others.
        for tried in (dtype,) if dtype else (torch.float64, torch.float32, torch.complex128, torch.complex64):
            if tried.is_complex and any(
                not (kind.is_complex or result.is_complex()) for kind, result in results.items()
            ):
                break
            try:
                with torch.no_grad(), evaluating(function), ignoring():
                    probe = torch.zeros(in_shape, dtype=tried, device=device)
                    results[tried] = as_values(function(probe), "the result of forward")
            except (RuntimeError, TypeError, ValueError, IndexError) as error:
                failure = error
        if not results:
            raise ValueError(f"forward failed on a tensor of in_shape {in_shape}: {failure}") from failure
        last = list(results)[-1]
        takes_complex = last.is_complex and (
            all(kind.is_complex for kind in results) or _is_complex_linear(function, in_shape, last)
        )
        taken = [kind for kind in results if kind.is_complex == takes_complex]
        self._only = number_type(taken[0], False) if len(taken) == 1 else None
        super().__init__(in_shape, results[taken[0]].shape, self._only)
        self.is_complex = takes_complex, results[taken[0]].is_complex()
        self.function, self.transpose = function, transpose
        self.to(device)
        # A compiled graph cannot watch a call, so it goes by what is learned now.
        probe = torch.zeros(in_shape, dtype=taken[0], device=device)
        self._reaches_learned = bool(used_tensors(lambda: self(probe)))

    def _cast(self, value: Tensor) -> Tensor:
        # `.to()` converts a module, but not what a function has closed over.
        precision = self.precision if isinstance(self.function, torch.nn.Module) else self._only
        return value.to(number_type(precision or value.dtype, value.is_complex()), copy=True)

    def forward(self, x: Tensor) -> Tensor:
        with evaluating(self.function):
            return self.function(self._cast(x))

    def adjoint(self, y: Tensor) -> Values:
        y = self._cast(y)
        if self.transpose is not None:
            with evaluating(self.transpose):
                return self.transpose(y)
        records = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad(), evaluating(self.function):
            y = y.clone() if y.is_inference() else y
            x = y.new_zeros(self.in_shape, dtype=number_type(y.dtype, self.is_complex[0]), requires_grad=True)
            try:
                return torch.autograd.grad(self.function(x.clone()), x, y, create_graph=records)[0]
            except (RuntimeError, TypeError, AssertionError, AttributeError) as error:
                raise ValueError(
                    f"autograd cannot derive the adjoint of forward ({error}); pass `adjoint`"
                ) from error


@torch.no_grad()
def _is_complex_linear(function: Callable[[Tensor], Tensor], in_shape: Shape, dtype: torch.dtype) -> bool:
    x = torch.randn(in_shape, dtype=dtype, generator=torch.Generator().manual_seed(0)).to(
        _device_of(function)
    )
    with evaluating(function), ignoring():
        plain, turned = (as_values(function(probe), "the result of forward") for probe in (x.clone(), 1j * x))
    return bool((turned - 1j * plain).norm() <= 1e-3 * plain.norm())


def _closed_over(function: object) -> list[Tensor]:
    """Return the tensors that a function names, itself or through a module."""
    named = [
        function,
        getattr(function, "__self__", None),
        *getattr(function, "args", ()),
        *getattr(function, "keywords", {}).values(),
    ]
    if inspect.isfunction(function):
        with contextlib.suppress(ValueError):
            scopes = inspect.getclosurevars(function)
            named += [*scopes.nonlocals.values(), *scopes.globals.values(), *(function.__defaults__ or ())]
    held = (
        [*value.parameters(), *value.buffers()] if isinstance(value, torch.nn.Module) else [value]
        for value in named
    )
    return [value for values in held for value in values if isinstance(value, Tensor)]


def _device_of(function: object) -> torch.device:
    return next(
        (tensor.device for tensor in _closed_over(function) if not tensor.is_cpu), torch.device("cpu")
    )


def _of_sigpy(linop: Any, dtype: torch.dtype | None) -> Operator:
    """Wrap a SigPy `Linop`, which maps NumPy arrays and knows their shapes."""
    transpose = linop.H
    return _Function(
        lambda x: linop(x.numpy(force=True)),
        lambda y: transpose(y.numpy(force=True)),
        as_shape(linop.ishape, "ishape"),
        dtype,
    )


class _OnVectors(Operator):
    """SciPy's and PyLops's operators, which map flat NumPy arrays."""

    def __init__(self, inner: LinearOperator, in_shape: ShapeLike | None) -> None:
        in_shape = as_shape(
            getattr(inner, "dims", inner.shape[1]) if in_shape is None else in_shape, "in_shape"
        )
        if np.prod(in_shape) != inner.shape[1]:
            raise ValueError(
                f"in_shape {in_shape} must have a pixel for each of the {inner.shape[1]} columns"
            )
        precision = torch.float32 if inner.dtype in (np.float32, np.complex64) else torch.float64
        dtype = number_type(precision, np.dtype(inner.dtype).kind == "c")
        # An operator from real vectors to complex ones may call its type real, as PyLops's `toreal` does.
        gives_complex = dtype.is_complex or np.iscomplexobj(
            inner.matvec(np.ones(inner.shape[1], inner.dtype))
        )
        out_shape = getattr(inner, "dimsd", inner.shape[0])
        super().__init__(in_shape, out_shape, dtype, out_dtype=number_type(precision, gives_complex))
        self.inner = inner

    def forward(self, x: Tensor) -> Array:
        return self.inner.matvec(x.numpy(force=True).flatten()).reshape(self.out_shape)

    def adjoint(self, y: Tensor) -> Array:
        return self.inner.rmatvec(y.numpy(force=True).flatten()).reshape(self.in_shape)


class _Physics(Operator):
    """A linear physics of DeepInverse, which maps (batch, channels, ...) without its noise model.

    The measurements of a stacked physics are joined as one flat array.
    """

    batched = True
    _runs_users_code = True

    def __init__(self, physics: Any, in_shape: Shape, dtype: torch.dtype | None) -> None:
        self._grey, dtype = len(in_shape) == 2, dtype or torch.float32
        image = torch.zeros(1, *(1,) * self._grey, *in_shape, dtype=dtype, device=_device_of(physics))
        try:
            probe = physics.A(image)
        except (AssertionError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"the physics failed on a batch of shape {tuple(image.shape)} ({error}). {_FOR_EACH_SAMPLE}"
            ) from error
        self._stacked = (
            None if isinstance(probe, Tensor | np.ndarray) else (type(probe), [p.shape[1:] for p in probe])
        )
        probe = self._joined(probe)
        if isinstance(probe, Tensor) and len(probe) != 1:
            raise ValueError(f"the physics made {len(probe)} measurements of one image. {_FOR_EACH_SAMPLE}")
        self._measured = tuple(as_values(probe, "the result of the physics").shape[1:])
        drops_channel = self._grey and len(self._measured) > 1 and self._measured[0] == 1
        super().__init__(in_shape, self._measured[drops_channel:], dtype, out_dtype=probe.dtype)
        self.physics = physics
        self.to(probe.device)

    def forward(self, x: Tensor) -> Tensor:
        measured = self._joined(self.physics.A((x[:, None] if self._grey else x).to(self.dtype)))
        return measured.reshape(len(x), *self.out_shape).to(number_type(x.dtype, measured.is_complex()))

    def adjoint(self, y: Tensor) -> Tensor:
        measured = y.reshape(len(y), *self._measured).to(self.out_dtype)
        if self._stacked is not None:
            kind, shapes = self._stacked
            parts = zip(measured.split([shape.numel() for shape in shapes], 1), shapes, strict=True)
            measured = kind([part.reshape(len(y), *shape) for part, shape in parts])
        images = self.physics.A_adjoint(measured)
        return images.reshape(len(y), *self.in_shape).to(number_type(y.dtype, images.is_complex()))

    def _joined(self, measured: Any) -> Tensor:
        return measured if self._stacked is None else torch.cat([part.flatten(1) for part in measured], 1)
