"""The parameters that `calibrate` seeks: by their names for the user, and as one vector for the search."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Array, finite_floats

_MOST_NUMBERS = 2000
_CHANGE = 0.01  # A finite difference changes the predictions by about this share of their contrast.
_MOST_TRIES = 12


class Parameters:
    def __init__(self, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping) or not given:
            raise TypeError(
                f'parameters must be starting values by their names, such as {{"offset": 0.0}}, not {given!r}'
            )
        self._given = dict(given)
        arrays = [finite_floats(value, f"the parameter {name}") for name, value in given.items()]
        self._shapes = [np.shape(value) for value in given.values()]
        self.start = np.concatenate([array.ravel() for array in arrays])
        if not 0 < len(self.start) <= _MOST_NUMBERS:
            raise ValueError(
                f"the parameters have {len(self.start)} numbers, but from 1 to {_MOST_NUMBERS} can be sought"
            )
        self._owners = np.repeat(np.arange(len(arrays)), [array.size for array in arrays])
        self._steps = [1e-3 * (float(np.abs(array).max(initial=0)) or 1.0) for array in arrays]

    def _split(self, values: Array) -> dict[str, Array]:
        pairs = enumerate(zip(self._given, self._shapes, strict=True))
        return {name: values[self._owners == number].reshape(shape) for number, (name, shape) in pairs}

    def as_tensors(self, values: Array) -> dict[str, Tensor]:
        return {name: _like(part, self._given[name]) for name, part in self._split(values).items()}

    def as_given(self, values: Array) -> dict[str, Any]:
        """Return each parameter as a tensor, an array or a number, as its starting value was."""
        return {
            name: _like(part, given)
            if isinstance(given := self._given[name], Tensor)
            else part
            if part.ndim
            else float(part)
            for name, part in self._split(values).items()
        }

    def steps(self, change: Callable[[Array], float]) -> Array:
        """Return each number's step for a finite difference. `change` says how far a move shows in the data.

        No unit is known, so each parameter's step is scaled until it shows about as much as `_CHANGE` asks.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(self.start))
        for number, step in enumerate(self._steps):
            longest = math.inf
            for _ in range(_MOST_TRIES):
                try:
                    shown = change(step * signs * (self._owners == number))
                except ValueError:  # The operator refuses that value, as it does a negative width.
                    shown = math.nan
                if not math.isfinite(shown):
                    step = longest = step / 4
                    continue
                self._steps[number] = step
                if shown < 2 * _CHANGE and (shown > _CHANGE / 2 or step >= longest):
                    break
                step = min(step * min(_CHANGE / (shown or _CHANGE / 10), 10), longest)
        return self.last_steps

    @property
    def last_steps(self) -> Array:
        return np.array(self._steps)[self._owners]

    def with_largest(self, values: Array) -> Array:
        """Mark the numbers of the parameter whose values have the largest mean square."""
        squares = np.bincount(self._owners, values**2) / np.bincount(self._owners).clip(1)
        return self._owners == squares.argmax()

    def described(self, values: Array, errors: Array) -> list[str]:
        """Return a clause on each parameter that is known, with no more digits than its error allows."""
        clauses = []
        for (name, value), error in zip(
            self._split(values).items(), self._split(errors).values(), strict=True
        ):
            typical = float(np.median(error))
            if not 0 < typical < math.inf:
                continue
            digits = max(1 - math.floor(math.log10(typical)), 0)
            if value.size == 1:
                clauses.append(f"{name} is {value.item():.{digits}f} ± {typical:.{digits}f}")
            else:
                clauses.append(f"the {value.size} values of {name} are known to about ± {typical:.{digits}f}")
        return clauses

    def unknown(self, errors: Array, free: Array) -> list[str]:
        """Return a sentence on each parameter that the data cannot tell, wholly or along `free`."""
        sentences = []
        for number, name in enumerate(self._given):
            is_own = self._owners == number
            if np.isinf(errors[is_own]).any():
                sentences.append(
                    f"the data cannot tell {name}: another image, or another parameter, explains them as well"
                )
            elif count := round(float(np.sum(free[is_own] ** 2))):
                sentences.append(
                    f"the data cannot tell {count} combination(s) of the values of {name}, which its errors "
                    "leave out"
                )
        return sentences


def _like(values: Array, given: Any) -> Tensor:
    tensor = torch.tensor(values)
    return tensor.to(given) if isinstance(given, Tensor) and given.is_floating_point() else tensor
