"""Any denoiser as a prior: plug-and-play."""

from __future__ import annotations

import contextlib
import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..operators.arguments import Values, as_tensor, as_values, like_input
from ..operators.evaluation import evaluating
from .base import Weight, checked_weight, learnable_number


class DenoisingPrior:
    """Adds weight · (x − denoise(x)) to the gradient (Romano, Elad and Milanfar, 2017). It has no value.

    `solve` fills in a `weight`, and a `sigma`, that were left open, from the noise in the data.
    """

    sigma: Weight | None
    weight: Weight | None

    @property
    def needs_sigma(self) -> bool:
        return True

    def __post_init__(self) -> None:
        if self.sigma is not None:
            object.__setattr__(self, "sigma", learnable_number(self.sigma, "sigma", above=0))
        if self.weight is not None:
            object.__setattr__(self, "weight", checked_weight(self.weight, type(self).__name__))

    def for_slices(self) -> Self:
        """Return this denoiser, for a stack whose members are known not to be colours."""
        return self

    def denoise(self, image: Values) -> Any:
        x = as_values(image, "image")
        denoised = (as_values if x.is_complex() else as_tensor)(self._denoise(x), "the denoiser's result").to(
            x
        )
        if denoised.shape != x.shape:
            raise ValueError(
                f"the denoiser returned shape {tuple(denoised.shape)} for an image of shape "
                f"{tuple(x.shape)}; they must be equal"
            )
        return like_input(denoised, image)

    def _denoise(self, x: Tensor) -> Values:
        raise NotImplementedError


@dataclass(frozen=True)
class Denoiser(DenoisingPrior):
    """Any denoiser D as a prior. It adds weight · (x − D(x)) to the gradient.

    A function gets the image as a tensor, or as a NumPy array if it fails on that. A module gets (batch, 1,
    rows, columns), or the image's planes as channels if it refuses that; a grey image is repeated for a
    colour network. It runs in evaluation mode, and is left as it was.

    Args:
        function: A function or torch module. It is called as `function(x)`, or `function(x, sigma)` if it
            takes a level.
        weight: By default `solve` sets it from the noise in the data.
        sigma: The level of noise that it removes, in the image's own unit. By default `solve` sets it too.
        axes: With 2, a volume goes slice by slice. The default is 3 for a module with 3D convolutions, and
            else 2.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import Denoiser
        >>> halving = Denoiser(lambda x: x / 2, weight=2.0)
        >>> imsolve.solve(np.eye(2), np.array([4.0, 2.0]), halving, "spdtcm", subsets=1).x.round(1).tolist()
        [2.0, 1.0]
    """

    function: Callable[..., Any]
    weight: Weight | None = None
    sigma: Weight | None = None
    axes: int | None = None
    #: The function gets the image and the level times this, and its result is divided by it.
    _gain: float = field(default=1.0, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.axes not in (None, 2, 3):
            raise ValueError(f"a denoiser's axes must be 2 or 3, not {self.axes!r}")
        if not callable(self.function):
            raise TypeError(f"a denoiser must be a function or a torch module, not {self.function!r}")

    @property
    def needs_sigma(self) -> bool:
        """Whether the function takes a level, though it may then ignore it.

        A module's second argument is one. A function's is if it is required, or is named sigma.
        """
        second = self._second_argument
        is_module = isinstance(self.function, torch.nn.Module)
        return second is not None and (is_module or second.name == "sigma" or second.default is second.empty)

    @property
    def _second_argument(self) -> inspect.Parameter | None:
        called = self.function.forward if isinstance(self.function, torch.nn.Module) else self.function
        try:
            second = list(inspect.signature(called).parameters.values())[1]
        except (IndexError, TypeError, ValueError):
            return None
        return second if second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD) else None

    def _for_probing(self) -> Self:
        """Return this denoiser for a trial call, which must not become the warm start that a module keeps."""
        is_module = isinstance(self.function, torch.nn.Module)
        return replace(self, function=copy.copy(self.function)) if is_module else self

    def _denoise(self, x: Tensor) -> Values:
        if self._gain == 1:
            return self._call(x, self.sigma)
        sigma = None if self.sigma is None else self._gain * self.sigma
        return as_values(self._call(self._gain * x, sigma), "the denoiser's result") / self._gain

    def _call(self, x: Tensor, sigma: Weight | None) -> Values:
        second = self._second_argument
        if sigma is None and second is not None and second.default is second.empty:
            sigma = 1.0  # It demands a level, and `solve` leaves that open only if it has no effect.
        level = () if sigma is None else (sigma,)
        with evaluating(self.function):
            if isinstance(self.function, torch.nn.Module) and x.ndim > 1:
                is_3d = any(isinstance(part, torch.nn.Conv3d) for part in self.function.modules())
                return _through_network(self.function, x, level, self.axes or 2 + is_3d)
            try:
                return self.function(x.clone(), *level)
            except (TypeError, AttributeError):
                return self.function(x.numpy(force=True).copy(), *level)


_REFUSALS = RuntimeError, ValueError, IndexError, AssertionError


def _through_network(network: torch.nn.Module, x: Tensor, level: tuple[Weight, ...], axes: int) -> Tensor:
    """Apply a network to x.

    The planes of x are a batch if the network takes one channel, and else its channels.
    """
    dtype = next((parameter.dtype for parameter in network.parameters()), x.dtype)
    if x.ndim < axes:
        raise ValueError(f"the denoiser is for volumes, but the image has the shape {tuple(x.shape)}")
    if x.is_complex() and not dtype.is_complex:  # A real network gets each part on its own.
        return torch.complex(
            *(_through_network(network, part, level, axes).to(part) for part in (x.real, x.imag))
        )

    def with_channels(channels: int, repeats: int = 1) -> Tensor:
        batch = x.reshape(-1, channels, *x.shape[-axes:]).repeat_interleave(repeats, 1).to(dtype)
        try:
            denoised = network(batch, *level)
        except (TypeError, AttributeError):  # It takes a noise level for each member of the batch.
            if not level:
                raise
            denoised = network(batch, level[0] * batch.new_ones(len(batch), *[1] * (axes + 1)))
        if denoised.shape != batch.shape:
            return denoised
        return (denoised.mean(1) if repeats > 1 else denoised).reshape(x.shape)

    planes = x.shape[-axes - 1] if x.ndim > axes else 1
    try:
        denoised = with_channels(1)
    except _REFUSALS as refusal:
        for form in [(planes, 1)] * (planes > 1) + [(1, 3)]:
            with contextlib.suppress(*_REFUSALS):
                return with_channels(*form)
        raise ValueError(
            f"the denoiser takes neither one channel ({refusal}) nor {planes if planes > 1 else 3}"
        ) from refusal
    return denoised if denoised.shape == x.shape or planes == 1 else with_channels(planes)
