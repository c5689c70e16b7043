"""Priors with unknowns of their own, such as TGV's vector field.

The unknown becomes (1 + m, *image shape): the image, then all auxiliary fields. The operator and each prior
are wrapped to see only their own fields, so that no solver needs to know.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..base.arguments import Shape
from ..operators import Operator
from ..operators.scalars import Scalar
from .base import CompositePrior, Prior, ProxPrior, SmoothPrior, Step

Inner = TypeVar("Inner", bound=Prior)


@dataclass(frozen=True)
class Fields:
    """An image's `shape`, and the `count` of auxiliary fields; and which fields, `own`, a prior sees."""

    shape: Shape
    count: int
    own: tuple[int, ...] = (0,)

    @staticmethod
    def of(priors: Sequence[Prior], shape: Shape) -> tuple[Fields, list[Prior]]:
        priors = [prior for prior in priors if not prior.vanishes]
        counts = [prior.auxiliary_fields(shape) for prior in priors]
        total, wrapped, first = sum(counts), [], 1
        for prior, count in zip(priors, counts, strict=True) if total else ():
            kind = next(kind for base, kind in _WRAPPERS if isinstance(prior, base))
            wrapped.append(kind(prior, Fields(shape, total, (0, *range(first, first + count)))))
            first += count
        return Fields(shape, total), wrapped if total else list(priors)

    def image(self, x: Tensor) -> Tensor:
        """Return a view of the image within the unknown."""
        return x.select(-len(self.shape) - 1, 0) if self.count else x

    def take(self, x: Tensor) -> Tensor:
        return self.image(x) if len(self.own) == 1 else x.index_select(-len(self.shape) - 1, self._index(x))

    def put(self, values: Tensor, into: Tensor | None = None) -> Tensor:
        """Apply the adjoint of `take`; or return a copy of `into` with `values` as its own fields."""
        axis = -len(self.shape) - 1
        values = values.unsqueeze(axis) if len(self.own) == 1 else values
        if into is None:
            into = values.new_zeros(*values.shape[:axis], 1 + self.count, *self.shape)
        return into.index_copy(into.ndim + axis, self._index(values), values)

    def seen(self, shape: Shape) -> Shape:
        """Return the shape that `take` makes of the unknown's."""
        return (*shape[: -len(self.shape) - 1], *[len(self.own)] * (len(self.own) > 1), *self.shape)

    def _index(self, like: Tensor) -> Tensor:
        return torch.tensor(self.own, device=like.device)

    def lifted(self, operator: Operator) -> Operator:
        return operator @ _Image(self) if self.count else operator


class _Image(Operator):
    batched = True
    is_nonnegative = True

    def __init__(self, fields: Fields) -> None:
        super().__init__((1 + fields.count, *fields.shape), fields.shape)
        self._fields = fields

    def forward(self, x: Tensor) -> Tensor:
        return self._fields.take(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._fields.put(y)

    @property
    def cost(self) -> float:
        return 0.0


class _OnFields(Prior, Generic[Inner]):
    def __init__(self, prior: Inner, fields: Fields) -> None:
        self._prior, self._fields = prior, fields
        vars(self).update(
            {
                name: getattr(prior, name)
                for name in ("is_constraint", "separable", "is_quadratic", "weight")
                if hasattr(prior, name)
            }
        )

    def __repr__(self) -> str:
        return repr(self._prior)

    def _value(self, x: Tensor) -> Tensor | float:
        return self._prior._scalar(self._fields.take(x))


class _Prox(_OnFields[ProxPrior], ProxPrior):
    def _prox(self, x: Tensor, step: Step) -> Tensor:
        own = self._fields.take(step) if isinstance(step, Tensor) else step
        return self._fields.put(self._prior.prox(self._fields.take(x), own), x)


class _Smooth(_OnFields[SmoothPrior], SmoothPrior):
    def gradient(self, x: Tensor) -> Tensor:
        return self._fields.put(self._prior.gradient(self._fields.take(x)))

    def lipschitz(self, shape: Shape) -> float:
        return self._prior.lipschitz(self._fields.seen(shape))


class _Composite(_OnFields[CompositePrior], CompositePrior):
    def transform(self, x: Tensor) -> Tensor:
        return self._prior.transform(self._fields.take(x))

    def transform_adjoint(self, y: Tensor) -> Tensor:
        return self._fields.put(self._prior.transform_adjoint(y))

    def transform_norm(self, shape: Shape) -> float:
        return self._prior.transform_norm(self._fields.seen(shape))

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        return self._prior.dual_prox(y, step)

    def conjugate_value(self, y: Tensor) -> Scalar:
        return self._prior.conjugate_value(y)

    def distance(self, x: Tensor) -> float:
        return self._prior.distance(self._fields.take(x))


_WRAPPERS: tuple[tuple[type, Callable[..., Prior]], ...] = (
    (ProxPrior, _Prox),
    (CompositePrior, _Composite),
    (SmoothPrior, _Smooth),
)
