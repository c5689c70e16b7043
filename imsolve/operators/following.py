"""Find the tensors that ask for a derivative, wherever they are held, so that none is passed over."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

Value = TypeVar("Value")
#: What is done to a tensor by these names passes no derivative on, by the user's own wish or by its nature.
_NO_DERIVATIVE = frozenset(
    {
        "detach",
        "data",
        "item",
        "tolist",
        "shape",
        "size",
        "ndim",
        "dim",
        "numel",
        "dtype",
        "device",
        "__len__",
    }
    | {"requires_grad", "grad", "grad_fn", "is_leaf", "_version", "is_complex", "is_floating_point", "is_cpu"}
)
_is_tracing = getattr(torch.jit, "is_tracing", bool)  # Later releases of torch have no tracing.


def is_transforming() -> bool:
    """Return whether a tensor may carry more than its values and `requires_grad` show."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0 or _is_tracing()


def is_transformed(tensor: Tensor) -> bool:
    """Return whether forward mode or `torch.func` follows this tensor."""
    if not is_transforming():
        return False
    with forward_ad._set_fwd_grad_enabled(True):  # Inside an autograd function, tangents are hidden.
        return (
            torch._C._functorch.is_functorch_wrapped_tensor(tensor)
            or forward_ad.unpack_dual(tensor).tangent is not None
        )


def asks(value: object) -> bool:
    """Return whether this is a tensor that wants a derivative now, in any mode."""
    return isinstance(value, Tensor) and (
        (value.requires_grad and torch.is_grad_enabled()) or is_transformed(value)
    )


def may_ask(value: object) -> bool:
    """Return whether this is a tensor that asks for derivatives, or a parameter that may do so later."""
    return isinstance(value, Tensor) and (
        value.requires_grad or isinstance(value, nn.Parameter) or is_transformed(value)
    )


def held_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield all tensors of a module and of those inside it, with their names."""
    for prefix, part in module.named_modules() if module._modules else [("", module)]:
        for held in (part._parameters, part._buffers, vars(part)):
            for name, value in held.items():
                if isinstance(value, Tensor) and value.numel():
                    yield f"{prefix}.{name}" if prefix else name, value


def own_tensor(module: nn.Module, name: str, value: Tensor) -> None:
    """Register a copy as a buffer; or the caller's own tensor if it may be learned, so that updates show."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value if may_ask(value) else value.clone())


class Watch(TorchFunctionMode):
    """While it is entered, `on_use` gets each tensor from outside that asks for a derivative and is used.

    That finds the tensors in closures, dictionaries and globals, which no attribute shows.
    """

    def __init__(self, on_use: Callable[[Tensor], object]) -> None:
        super().__init__()
        self._on_use = on_use
        self._own: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, Tensor)]
        asking = [one for one in tensors if one.requires_grad or is_transformed(one)]
        name = getattr(function, "__name__", "")
        name = getattr(function.__self__, "__name__", name) if name == "__get__" else name
        if name not in _NO_DERIVATIVE and not name.startswith("new_") and not name.endswith("_like"):
            for one in asking:
                if id(one) not in self._own:
                    self._on_use(one)
        result = function(*args, **kwargs or {})
        # The watched code may use autograd itself, on tensors that it makes.
        for one in (*tree_leaves(result), *tensors):
            if may_ask(one) and not any(one is known for known in asking):
                self._own[id(one)] = one
        return result


def used_tensors(call: Callable[[], object]) -> list[Tensor]:
    """Make a call that records nothing, and return the tensors in it that ask for derivatives."""
    used: dict[int, Tensor] = {}
    with torch.no_grad(), Watch(lambda tensor: used.setdefault(id(tensor), tensor)):
        call()
    return list(used.values())


class Derived:
    """What is worked out from some tensors, and kept for as long as they stay as they are."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[list[Any], Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, ()  # A copy starts empty.

    def get(self, key: Hashable, sources: Sequence[Tensor], make: Callable[[], Value]) -> Value:
        if any(source.requires_grad for source in sources) or is_transforming():
            self._kept.clear()
            return make()
        value: Any
        stamps, value = self._kept.get(key, ((), None))
        if not (stamps and all(map(_is_as_stamped, sources, stamps))):
            with torch.inference_mode(False):
                value = make()
            self._kept[key] = list(map(_stamp, sources)), value
        return value


def _stamp(tensor: Tensor) -> tuple[Any, Any]:
    """Return the tensor with its count of changes; or with its values, where that count can miss a change."""
    is_counted = not (tensor.is_inference() or isinstance(tensor, nn.Parameter))  # As by `parameter.data`.
    return weakref.ref(tensor), tensor._version if is_counted else tensor.detach().clone()


def _is_as_stamped(tensor: Tensor, stamp: tuple[Any, Any]) -> bool:
    source, state = stamp
    if source() is not tensor:
        return False
    if isinstance(state, int):
        return state == tensor._version
    return (state.dtype, state.device) == (tensor.dtype, tensor.device) and torch.equal(state, tensor)


class _Refusal(torch.autograd.Function):
    """It gives a zero, and raises an error if a derivative is taken through that."""

    generate_vmap_rule = True

    @staticmethod
    def forward(reason: str, *tensors: Tensor) -> Tensor:
        return torch.zeros((), dtype=torch.float32, device=tensors[0].device)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.reason = inputs[0]

    @staticmethod
    def backward(context: Any, *_: Tensor) -> Any:
        raise RuntimeError(context.reason)

    @staticmethod
    def jvp(context: Any, *_: Any) -> Any:
        raise RuntimeError(context.reason)


def refusing(result: Tensor, tensors: Sequence[Tensor], reason: str) -> Tensor:
    """Return the result, whose derivative by any of these tensors now raises an error with this reason."""
    asking = list(filter(asks, tensors))
    return result + _Refusal.apply(reason, *asking).to(result.device) if asking else result


class follows:
    """A property that an instance may override, as `A.is_nonnegative = True` does."""

    def __init__(self, compute: Callable[[Any], bool]) -> None:
        self._compute = compute

    def __get__(self, owner: object, kind: type | None = None) -> bool:
        return owner is not None and self._compute(owner)


def has_no_negative(tensor: Tensor) -> bool:
    """Return whether no value is negative, or can become so by learning."""
    return not (tensor.is_complex() or tensor.requires_grad or is_transformed(tensor)) and bool(
        tensor.min() >= 0
    )
