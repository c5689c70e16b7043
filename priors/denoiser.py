"""Any denoiser as a prior: plug-and-play."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..operators.arguments import Values, as_tensor, as_values, finite_number, like_input
from ..operators.evaluation import evaluating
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
        """This denoiser, for a stack whose members are known not to be colours."""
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
    """A function or torch module, called as `function(x)`, or `function(x, sigma)` if it takes one.

    A function gets the image as a tensor, or as a NumPy array if it fails on that. A module gets
    (batch, 1, rows, columns), or the image's planes as channels if it refuses that. It runs in evaluation
    mode, and is left as it was.
    """

    function: Callable[..., Any]
    weight: Weight | None = None
    sigma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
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
                return _through_network(self.function, x, level)
            try:
                return self.function(x.clone(), *level)
            except (TypeError, AttributeError):
                return self.function(x.numpy(force=True).copy(), *level)


def _through_network(network: torch.nn.Module, x: Tensor, level: tuple[float, ...]) -> Tensor:
    """The network, not the number of planes, decides whether they are a batch or channels."""
    dtype = next((parameter.dtype for parameter in network.parameters()), x.dtype)

    if x.is_complex() and not dtype.is_complex:  # A real network gets each part on its own.
        return torch.complex(*(_through_network(network, part, level).to(part) for part in (x.real, x.imag)))

    def with_channels(channels: int) -> Tensor:
        batch = x.reshape(-1, channels, *x.shape[-2:])
        denoised = network(batch.to(dtype, copy=True), *level)
        return denoised.reshape(x.shape) if denoised.shape == batch.shape else denoised

    planes = x.shape[-3] if x.ndim > 2 else 1
    try:
        denoised = with_channels(1)
    except (RuntimeError, ValueError, IndexError, AssertionError) as refusal:
        if planes == 1:
            raise
        try:
            return with_channels(planes)
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"the denoiser takes neither one channel ({refusal}) nor {planes} ({error})"
            ) from error
    return denoised if denoised.shape == x.shape or planes == 1 else with_channels(planes)
