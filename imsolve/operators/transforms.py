"""How kernels outside torch obey autograd, `torch.func`, tracing and `torch.compile`."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .following import asks, held_tensors, is_transforming

Map = Callable[[Tensor], Tensor]
#: Every living operator by its id, since a compiled graph can hold only numbers.
OPERATORS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def is_followed(value: Tensor) -> bool:
    """Return whether torch must see what is done to `value`."""
    return (value.requires_grad and torch.is_grad_enabled()) or is_transforming()


def learned_tensors(operator: Any) -> dict[str, Tensor]:
    """Return the tensors that ask for a derivative now, among those of an operator and of its parts."""
    if not (torch.is_grad_enabled() or is_transforming()):
        return {}
    return {name: tensor for name, tensor in held_tensors(operator) if asks(tensor)}


def has_users_code(operator: Any) -> bool:
    """Return whether an operator may use tensors that it does not hold, as a closure does."""
    return any(getattr(part, "_runs_users_code", False) for part in operator.modules())


class Linear(torch.autograd.Function):
    """A map of stacks. It is its own derivative, and `transpose` is its backward."""

    @staticmethod
    def forward(stack: Tensor, apply: Map, transpose: Map) -> Tensor:
        result = apply(stack.detach())
        return result.clone() if result._is_view() else result  # The caller could not write to a view.

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, context.map, context.transpose = inputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return Linear.apply(gradient, context.transpose, context.map), None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: None) -> Tensor:
        return Linear.apply(tangent, context.map, context.transpose)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], stack: Tensor, apply: Map, transpose: Map
    ) -> tuple[Tensor, int]:
        stacks = stack.movedim(axes[0], 0)
        return Linear.apply(stacks.flatten(0, 1), apply, transpose).unflatten(0, stacks.shape[:2]), 0


# torch 2.4 cannot infer a schema from postponed annotations.
@torch.library.custom_op(
    "imsolve::apply",
    mutates_args=(),
    schema="(Tensor value, SymInt identity, bool is_adjoint, SymInt[] shape, ScalarType dtype) -> Tensor",
)
def compiled(value: Tensor, identity: int, is_adjoint: bool, shape: list[int], dtype: torch.dtype) -> Tensor:
    """Apply an operator as one node of a compiled graph. `shape` and `dtype` are the result's."""
    operator = OPERATORS[identity]
    with torch.no_grad():
        result = operator.adjoint(value.detach()) if is_adjoint else operator(value.detach())
    return result.to(dtype, copy=True, memory_format=torch.contiguous_format)


@compiled.register_fake
def _(value: Tensor, identity: int, is_adjoint: bool, shape: list[int], dtype: torch.dtype) -> Tensor:
    return value.new_empty(shape, dtype=dtype)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    value, identity, is_adjoint = inputs[:3]
    ctx.transposed = (
        identity,
        not is_adjoint,
        list(value.shape),
        output.dtype if output.is_complex() == value.is_complex() else value.dtype,
    )
    ctx.dtype = value.dtype


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return compiled(gradient, *ctx.transposed).to(ctx.dtype), None, None, None, None


compiled.register_autograd(_backward, setup_context=_remember)
