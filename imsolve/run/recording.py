"""Decide whether a solve records its steps: each tensor that asks gets its gradient, or an error."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..base.notices import collecting
from ..core.problem import Problem
from ..losses import Loss
from ..operators.calling import metered
from ..operators.following import asks, held_tensors, refusing, used_tensors
from ..operators.transforms import has_users_code
from ..priors.base import Prior
from ..priors.denoiser import Denoiser, DenoisingPrior
from ..solvers.base import Solver

_NAMES_SHOWN = 3


class Recording(NamedTuple):
    """The tensors that ask for gradients, with their names, and whether the steps are recorded for them."""

    tensors: dict[Tensor, str]
    is_on: bool
    #: What to say if the gradient would have to pass through a denoiser that autograd cannot follow.
    leaves_torch: str | None = None

    @classmethod
    def of(cls, problem: Problem, solver: object, x0: object, has_budget: bool) -> Recording:
        """A module's parameters ask by default, so they alone are recorded for only under a fixed budget."""
        if not problem.has_tensor_data:
            return cls({}, False)
        if forward_ad._current_level >= 0:
            raise RuntimeError("a solve has no forward mode; use `backward` or `torch.autograd.grad`")
        tensors = _asking_tensors(problem, solver, x0) if torch.is_grad_enabled() else {}
        is_wanted = any(has_budget or not isinstance(one, nn.Parameter) for one in tensors)
        if is_wanted and problem.denoiser is not None:
            probe = (problem.zeros() + 1).requires_grad_()
            if not problem.denoiser.prior.denoise(probe).requires_grad:
                kind, names = type(problem.denoiser.given).__name__, ", ".join(tensors.values())
                return cls(tensors, True, f"no gradient reaches {names}, since the {kind} leaves torch")
        return cls(tensors, is_wanted)

    def guarded(self, image: Any) -> Any:
        """Return the image, which says why if a gradient is asked of steps that were not recorded."""
        if self.is_on and self.leaves_torch:
            return refusing(image, list(self.tensors), self.leaves_torch)
        if self.is_on or not self.tensors:
            return image
        names = ", ".join(list(self.tensors.values())[:_NAMES_SHOWN]) + ", ..." * (
            len(self.tensors) > _NAMES_SHOWN
        )
        return refusing(
            image,
            list(self.tensors),
            f"no gradient reaches {names} through this solve, since a module's parameters alone start a "
            'recording only under a fixed budget. Give `epochs` or gradients="implicit", or freeze them',
        )


def _asking_tensors(problem: Problem, solver: object, x0: object) -> dict[Tensor, str]:
    loss, denoiser = problem.data.loss, problem.denoiser and problem.denoiser.prior
    holders = {"b": loss.b, "weights": loss.weights, "x0": x0, "A": problem.operator, "solver": solver}
    terms = (loss.function, *problem.regulariser.priors, denoiser)
    named = [pair for name, holder in holders.items() for pair in _held(name, holder)]
    named += [pair for term in terms for pair in _held(type(term).__name__, term)]
    # What the user's own code reaches by other ways shows only when it runs.
    calls: list[tuple[str, Callable[[Tensor], object]]] = (
        [("A", problem.operator)] if has_users_code(problem.operator) else []
    )
    if isinstance(denoiser, Denoiser):
        calls += [("the denoiser", denoiser._for_probing().denoise)]
    for prior in filter(_has_users_code, problem.regulariser.priors):
        calls += [(type(prior).__name__, prior._value)]
        calls += (
            [(type(prior).__name__, functools.partial(prior._prox, step=1.0))]
            if hasattr(prior, "_prox")
            else []
        )
    if _has_users_code(loss.function):
        calls += [("the loss", lambda x: loss.terms(torch.ones_like(loss.b)))]
    for owner, call in calls:
        with metered(None), collecting(), contextlib.suppress(NotImplementedError):
            for tensor in used_tensors(functools.partial(call, problem.zeros() + 1)):
                named.append((f"a tensor of shape {tuple(tensor.shape)} in {owner}", tensor))
    tensors: dict[Tensor, str] = {}
    for name, tensor in named:
        if asks(tensor):
            tensors.setdefault(tensor, name)
    return tensors


def _held(name: str, holder: object) -> Iterator[tuple[str, Tensor]]:
    """Yield the tensors that are among the attributes of a part of the problem, with their names."""
    if isinstance(holder, Tensor):
        yield name, holder
    elif isinstance(holder, nn.Module):
        yield from ((f"{name}.{inner}", tensor) for inner, tensor in held_tensors(holder))
    elif isinstance(holder, Prior | DenoisingPrior | Loss | Solver):
        for key, value in vars(holder).items():
            yield from _held(f"{name}.{key}", value)


def _has_users_code(term: object) -> bool:
    if isinstance(term, nn.Module):
        return has_users_code(term)
    return isinstance(term, Prior | Loss) and (
        not type(term).__module__.startswith("imsolve.") or any(map(_has_users_code, vars(term).values()))
    )
