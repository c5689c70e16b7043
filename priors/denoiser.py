"""Any denoiser as a prior: plug-and-play."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..operators.arguments import Values, as_tensor, as_values, like_input
from ..operators.evaluation import evaluating
from ..operators.primitives import finite_number
from .base import Weight, checked_weight


class DenoisingPrior:
    """Adds weight · (x − denoise(x)) to the gradient (Romano, Elad and Milanfar, 2017). It has no value.

    `solve` fills in a `weight`, and a `sigma`, that were left open, from the noise in the data.
    """

    sigma: float | None
    weight: Weight | None

    @property
    def needs_sigma(self) -> bool:
        return True

    def __post_init__(self) -> None:
        if self.sigma is not None:
            object.__setattr__(self, "sigma", finite_number(self.sigma, "sigma", above=0))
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
    sigma: float | None = None
    axes: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.axes not in (None, 2, 3):
            raise ValueError(f"a denoiser's axes must be 2 or 3, not {self.axes!r}")
        if not callable(self.function):
            raise TypeError(f"a denoiser must be a function or a torch module, not {self.function!r}")

    @property
    def needs_sigma(self) -> bool:
        """Whether the function's second argument is required, or is named sigma."""
        called = self.function.forward if isinstance(self.function, torch.nn.Module) else self.function
        try:
            second = list(inspect.signature(called).parameters.values())[1]
        except (IndexError, TypeError, ValueError):
            return False
        is_positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
        return is_positional and (second.name == "sigma" or second.default is second.empty)

    def _denoise(self, x: Tensor) -> Values:
        level = () if self.sigma is None else (self.sigma,)
        with evaluating(self.function):
            if isinstance(self.function, torch.nn.Module) and x.ndim > 1:
                is_3d = any(isinstance(part, torch.nn.Conv3d) for part in self.function.modules())
                return _through_network(self.function, x, level, self.axes or 2 + is_3d)
            try:
                return self.function(x.clone(), *level)
            except (TypeError, AttributeError):
                return self.function(x.numpy(force=True).copy(), *level)


_REFUSALS = RuntimeError, ValueError, IndexError, AssertionError


def _through_network(network: torch.nn.Module, x: Tensor, level: tuple[float, ...], axes: int) -> Tensor:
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
            denoised = network(batch, batch.new_full((len(batch), *[1] * (axes + 1)), level[0]))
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
