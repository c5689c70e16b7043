"""Derivatives of a projector by its geometry: angles, offsets, distances and vectors.

A view depends on its own vectors alone. So one pair of projections, with all views moved at once by a small
part of a pixel, gives the derivative by every view's angle, or by one number that all views share.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from ...base.arguments import Array, Rows
from ..base import Operator
from ..following import may_ask, own_tensor, refusing

_MOVE = 0.01  # Rays are moved by this share of a pixel.
# Along rays that all stay within their own column of pixels, a projection is a staircase in the geometry. Its
# mean slope shows only over a whole step.
_STAIRCASE_MOVE = 0.5
_FOR_EACH_VIEW = ("angles", "vectors")


def with_learned_parts(
    build: Callable[..., Any], fix: Callable[[Any], Operator], **arguments: Any
) -> tuple[Any, LearnedGeometry | None]:
    """Return the geometry that `build` makes of these arguments, and what follows any tensors among them.

    `fix` returns the operator of a geometry that stays as it is.
    """
    if not any(map(may_ask, tree_flatten(arguments)[0])):
        return build(**arguments), None
    learned = LearnedGeometry(build, fix, arguments)
    return learned.fixed().geometry, learned


def _built_and_changed(build: Callable[..., Any], change: Callable[[Any], Any], **arguments: Any) -> Any:
    return change(build(**arguments))


class LearnedGeometry(nn.Module):
    """A projector's arguments, of which some are tensors that may change, and the `rows` that it has."""

    def __init__(
        self,
        build: Callable[..., Any],
        fix: Callable[[Any], Operator],
        arguments: dict[str, Any],
        rows: Rows | None = None,
    ) -> None:
        super().__init__()
        self._build, self._fix, self._rows = build, fix, rows
        self._parts = {name: tree_flatten(value) for name, value in arguments.items()}
        #: The argument and the place within it of each tensor, by the name under which it is held.
        self._places: dict[str, tuple[str, int]] = {}
        for name, (leaves, _) in self._parts.items():
            for place, leaf in enumerate(leaves):
                if may_ask(leaf):
                    self._places[key := name if len(leaves) == 1 else f"{name}_{place}"] = name, place
                    own_tensor(self, key, leaf)
        self._state: _State | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_state": None}

    def _arguments(self, values: dict[str, Any]) -> dict[str, Any]:
        leaves = {name: list(part[0]) for name, part in self._parts.items()}
        for key, (name, place) in self._places.items():
            leaves[name][place] = values[key]
        return {name: tree_unflatten(leaves[name], self._parts[name][1]) for name in leaves}

    def _tensors(self) -> dict[str, Tensor]:
        return {key: getattr(self, key) for key in self._places}

    def of_views(self, rows: Rows) -> LearnedGeometry:
        chosen = rows if self._rows is None else self._rows[rows]
        return LearnedGeometry(self._build, self._fix, self._arguments(self._tensors()), chosen)

    def changed(self, change: Callable[[Any], Any]) -> LearnedGeometry:
        """Return what follows the same tensors, and passes each of their geometries through `change`."""
        build = functools.partial(_built_and_changed, self._build, change)
        return LearnedGeometry(build, self._fix, self._arguments(self._tensors()), self._rows)

    def _now(self) -> _State:
        values = {key: np.array(tensor.tolist(), float) for key, tensor in self._tensors().items()}
        if self._state is None or not all(
            np.array_equal(values[key], self._state.values[key]) for key in values
        ):
            self._state = _State(self, values)
        return self._state

    def fixed(self) -> Any:
        """Return the operator of the geometry as it is now."""
        return self._now().operator

    def project(self, stack: Tensor, is_adjoint: bool) -> Tensor:
        return _Projection.apply(self._now(), is_adjoint, stack, *self._tensors().values())


class _State:
    """The operator at some `values` of the tensors, and the pairs of operators that lie just beside it."""

    def __init__(self, learned: LearnedGeometry, values: dict[str, Array]) -> None:
        self.values = values
        self._names = {key: name for key, (name, _) in learned._places.items()}
        self._build, self._fix, self.rows = learned._build, learned._fix, learned._rows
        self._arguments = learned._arguments
        self._geometry = self._geometry_at(values)
        self.operator = self._fix(self._geometry)
        self._pairs: dict[tuple[str, int], tuple[Operator, Operator, Array]] = {}

    def _geometry_at(self, values: dict[str, Array]) -> Any:
        geometry = self._build(**self._arguments(values))
        return geometry if self.rows is None else geometry[self.rows]

    def is_for_each_view(self, key: str) -> bool:
        return self._names[key] in _FOR_EACH_VIEW and self.values[key].ndim > 0

    def pairs(self, key: str) -> Iterator[tuple[Operator, Operator, Array]]:
        """Yield two operators and their distance in each view, for each number of a tensor or of a view."""
        value = self.values[key]
        for number in range(value[0].size if self.is_for_each_view(key) else value.size):
            if (key, number) not in self._pairs:
                self._pairs[key, number] = self._pair(key, number)
            yield self._pairs[key, number]

    def _pair(self, key: str, number: int) -> tuple[Operator, Operator, Array]:
        geometry, value, name = self._geometry, self.values[key], self._names[key]
        moved = value.reshape(len(value) if self.is_for_each_view(key) else 1, -1).copy()
        pixel = float(np.min(getattr(geometry, "voxel_size", None) or geometry.pixel_size))
        radius = max(self.operator.in_shape) / 2
        # This much of the number moves a ray by about one pixel.
        unit = float(moved[0, number]) / radius
        if name == "angles":
            unit = 1 / radius
        elif name in ("detector_offset", "vectors"):
            unit = pixel if number < 6 else pixel / radius
        moved[:, number] += 1e-4 * unit
        slopes = (
            self._geometry_at(self.values | {key: moved.reshape(value.shape)}).vectors - geometry.vectors
        ) / 1e-4
        moves = np.full(len(geometry), _MOVE)
        if not getattr(geometry, "is_fan", True):
            moves[np.abs(geometry.vectors[:, :2]).min(1) * 2 * radius < 1] = _STAIRCASE_MOVE
        after, before = (
            self._fix(replace(geometry, vectors=geometry.vectors + sign * moves[:, None] * slopes))
            for sign in (1, -1)
        )
        return after, before, 2 * moves * unit


def _each_view(numbers: Tensor, samples: Tensor) -> Tensor:
    """Return one number for each view, in the shape that multiplies a stack of projections."""
    return numbers.to(samples).reshape(-1, *[1] * (samples.ndim - 2))


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(state: _State, is_adjoint: bool, stack: Tensor, *tensors: Tensor) -> Tensor:
        result = state.operator.adjoint(stack) if is_adjoint else state.operator(stack)
        return result.clone() if result._is_view() else result

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.state, context.is_adjoint, *tensors = inputs
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        state, (stack, *tensors) = context.state, context.saved_tensors
        images, samples = (gradient, stack) if context.is_adjoint else (stack, gradient)
        by_tensors: list[Tensor | None] = []
        for key, tensor, is_needed in zip(state.values, tensors, context.needs_input_grad[3:], strict=True):
            if not is_needed:
                by_tensors.append(None)
                continue
            sums = [
                ((after(images) - before(images)) * samples).sum(0).flatten(1).sum(1).to(tensor)
                / torch.from_numpy(distances).to(tensor)
                for after, before, distances in state.pairs(key)
            ]
            total = torch.stack(sums, 1)
            if not state.is_for_each_view(key):
                total = total.sum(0)
            elif state.rows is not None:
                rows = torch.tensor(state.rows, device=total.device)
                total = total.new_zeros(len(tensor), len(sums)).index_add(0, rows, total)
            by_tensors.append(
                refusing(total.reshape(tensor.shape), tensors, "a scan's geometry has no second derivatives")
            )
        by_stack = (
            _Projection.apply(state, not context.is_adjoint, gradient, *tensors)
            if context.needs_input_grad[2]
            else None
        )
        return None, None, by_stack, *by_tensors

    @staticmethod
    def jvp(context: Any, _: None, __: None, tangent: Tensor, *moves: Tensor) -> Tensor:
        state, stack = context.state, context.saved_tensors[0]
        change = state.operator.adjoint(tangent) if context.is_adjoint else state.operator(tangent)
        for key, move in zip(state.values, moves, strict=True):
            by_view = move.reshape(len(move) if state.is_for_each_view(key) else 1, -1)
            if state.is_for_each_view(key) and state.rows is not None:
                by_view = by_view[state.rows.tolist()]
            for rates, (after, before, distances) in zip(by_view.T, state.pairs(key), strict=True):
                rates = rates / torch.from_numpy(distances).to(rates)
                if context.is_adjoint:
                    weighted = _each_view(rates, stack) * stack
                    change = change + after.adjoint(weighted) - before.adjoint(weighted)
                else:
                    change = change + _each_view(rates, change) * (after(stack) - before(stack))
        return change

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], state: _State, is_adjoint: bool, stack: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, int]:
        stacks = stack.movedim(axes[2], 0)
        return _Projection.apply(state, is_adjoint, stacks.flatten(0, 1), *tensors).unflatten(
            0, stacks.shape[:2]
        ), 0
