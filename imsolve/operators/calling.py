"""What every operator's `forward` and `adjoint` do round a subclass's own: types, batches and autograd."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..base.arguments import Shape
from .arguments import Values, as_values, batch_shape, like_input, number_type, on_parts
from .evaluation import without_tf32
from .following import Watch, asks, is_transforming, refusing
from .transforms import Linear, compiled, has_users_code, is_followed, learned_tensors


class LinearMap(Protocol):
    """An operator, as the modules that `Operator` itself builds on see it."""

    in_shape: Shape
    out_shape: Shape
    batched: bool
    #: Whether the input is complex, and whether the output is.
    is_complex: tuple[bool, bool]
    #: Shared by an operator and its blocks.
    family: object
    _runs_users_code: bool

    @property
    def precision(self) -> torch.dtype | None: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def row_count(self) -> int: ...
    def __call__(self, x: Tensor) -> Tensor: ...
    def adjoint(self, y: Tensor) -> Tensor: ...


@dataclass
class Meter:
    """Counts the rows that an operator and its blocks apply, forwards or backwards."""

    family: object
    rows: int = 0


# By whether the input is complex, and whether the operator is in double precision.
_TAKEN_AS_GIVEN = (
    ((torch.float32, torch.float64), (torch.float64,)),
    ((torch.complex64, torch.complex128), (torch.complex128,)),
)
_AS_IT_IS = contextlib.nullcontext()
_METER: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextlib.contextmanager
def metered(meter: Meter | None) -> Iterator[None]:
    token = _METER.set(meter)
    try:
        yield
    finally:
        _METER.reset(token)


class _Learns(BaseException):
    """It ends a call that records nothing, once that call uses a tensor that asks for a derivative."""


def _stop(tensor: Tensor) -> None:
    raise _Learns(tensor)


def public(method: Callable[..., Tensor], is_adjoint: bool) -> Callable[..., Any]:
    """Give a subclass's `forward` or `adjoint` the behaviour that `Operator` promises."""
    name = "y" if is_adjoint else "x"

    def one_by_one(self: LinearMap, stack: Tensor, records: bool) -> Tensor:
        shape = self.in_shape if is_adjoint else self.out_shape
        with torch.set_grad_enabled(records):
            results = [as_values(method(self, item), f"the result of {method.__name__}") for item in stack]
        if results and results[0].shape != shape:
            raise ValueError(f"{method.__name__} returned shape {tuple(results[0].shape)}, not {shape}")
        result = torch.stack(results) if results else stack.new_zeros(0, *shape)
        return result.to(stack.device, number_type(stack.dtype, result.is_complex()))

    def on_stack(self: LinearMap, stack: Tensor, records: bool = False) -> Tensor:
        if torch._C._is_any_autocast_enabled() and torch.is_autocast_enabled(stack.device.type):
            with torch.autocast(
                stack.device.type, enabled=False
            ):  # Half precision would unmatch the adjoint.
                return on_stack(self, stack, records)
        with without_tf32() if self._runs_users_code else _AS_IT_IS:
            result = method(self, stack) if self.batched else one_by_one(self, stack, records)
        gives_complex = self.is_complex[not is_adjoint]
        if result.is_complex() == gives_complex:
            return result
        if gives_complex:
            return result.to(number_type(result.dtype, True))
        if not any(self.is_complex):
            raise TypeError(
                f"{method.__name__} returned complex values; give the operator a complex `dtype` or "
                f"`out_dtype`"
            )
        return result.real.contiguous()  # The adjoint of taking a real array as complex.

    def watched(self: LinearMap, stack: Tensor) -> Tensor:
        with Watch(_stop):
            return on_stack(self, stack)

    def in_graph(self: Any, value: Tensor) -> Tensor:
        source, target = (self.out_shape, self.in_shape) if is_adjoint else (self.in_shape, self.out_shape)
        batch = value.shape[: value.ndim - len(source)]
        held = (*self.parameters(), *self.buffers())
        if any(one.requires_grad for one in held) or any(
            getattr(p, "_reaches_learned", 0) for p in self.modules()
        ):
            stack = value.reshape(-1, *source)
            return (
                method(self, stack) if self.batched else torch.stack([method(self, item) for item in stack])
            ).reshape(*batch, *target)
        is_complex = self.is_complex[not is_adjoint] or (
            value.is_complex() and not self.is_complex[is_adjoint]
        )
        return compiled(value, id(self), is_adjoint, [*batch, *target], number_type(value.dtype, is_complex))

    @functools.wraps(method)
    def apply(self: LinearMap, value: Values) -> Any:
        if torch.compiler.is_compiling():
            return in_graph(self, torch.as_tensor(value))
        meter = _METER.get()
        if meter is not None and meter.family is self.family:
            meter.rows += self.row_count
            with metered(None):
                return apply(self, value)
        source, target = (self.out_shape, self.in_shape) if is_adjoint else (self.in_shape, self.out_shape)
        takes_complex, precision = self.is_complex[is_adjoint], self.precision
        dtypes = _TAKEN_AS_GIVEN[takes_complex][precision is torch.float64]
        may_record = isinstance(value, Tensor) and (torch.is_grad_enabled() or is_transforming())
        learned = learned_tensors(self) if may_record else {}
        is_watched = may_record and not learned and has_users_code(self)
        # These are a solver's calls, thousands a second.
        if (
            type(value) is Tensor
            and value.dtype in dtypes
            and not (value.requires_grad or learned or is_watched or is_transforming())
        ):
            if value.shape == source:
                return on_stack(self, value.unsqueeze(0)).squeeze(0)
            if value.shape[1:] == source:
                return on_stack(self, value)
        tensor = as_values(value, name, precision)
        if not isinstance(value, Tensor):
            tensor = tensor.to(self.device)
        if takes_complex:
            tensor = tensor.to(number_type(tensor.dtype, True))
        elif tensor.is_complex() and any(self.is_complex):
            raise TypeError(
                f"{name} is complex, but this operator maps between real and complex arrays, and needs it "
                f"real"
            )
        batch = batch_shape(tensor, source, name)

        def fixed(stack: Tensor) -> Tensor:
            apply_to = functools.partial(watched if is_watched else on_stack, self)
            if is_followed(stack):
                return Linear.apply(stack, apply_to, self if is_adjoint else self.adjoint)
            with torch.no_grad():
                return apply_to(stack)

        def linear(stack: Tensor) -> Tensor:
            if not learned:
                try:
                    return fixed(stack)
                except _Learns as found:
                    learned[f"a tensor of shape {tuple(found.args[0].shape)}"] = found.args[0]
            # Autograd follows the method itself, and so reaches its tensors.
            result = on_stack(self, stack, torch.is_grad_enabled())
            if asks(result) or not self._runs_users_code:
                return result
            reason = f"no gradient reaches {', '.join(learned)}, since {type(self).__name__} leaves torch"
            unwatched = Linear.apply(
                stack, functools.partial(on_stack, self), self if is_adjoint else self.adjoint
            )
            return refusing(unwatched, list(learned.values()), reason)

        stack = tensor.reshape(-1, *source)
        return like_input(
            (linear(stack) if takes_complex else on_parts(linear, stack)).reshape(batch + target), value
        )

    return apply
