"""Deblur a photograph, with the prior's strength set from its noise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ..base.arguments import finite_number, one_of
from ..base.notices import LOGGER, warn
from ..core.noise import estimate_noise
from ..core.plug_and_play import sigma_for, weight_for
from ..core.problem import Problem
from ..losses import EmissionPoisson
from ..operators import Convolution, Operator, SpaceVaryingBlur
from ..operators.arguments import Values, as_tensor, batch_shape, like_input
from ..priors import BM3D, TV, NonNegative
from ..solving import solve
from .pixels import blank_pixels, clipped_pixels, gain_and_offset, hot_pixels, with_neighbours
from .weight import WINDOW, tv_factor, typical_window

# These were fitted on the first scenes of benchmarks/picture_population.py.
_TV_FACTOR, _TV_POWER = 0.31, 0.6
_PLAIN_TV_FACTOR = 0.5  # Volumes and counts take this simpler rule for the weight.
_ROUGH = 1e-2  # The tolerance of a fit that only measures the noise.
_LEAST_NOISE = 2e-3  # Of the image's root mean square: no real blur is known better than this.
# White noise leaves a residual under its own size. One that is larger shows noise that JPEG or demosaicing
# has smoothed, which harms as much as white noise of `_COLOURED_HARM` times the residual.
_COLOURED, _COLOURED_HARM, _MOST_REVISIONS = 1.15, 1.4, 5
_SETTLED = 1.05  # Once the noise has been raised, it rises until a fit adds less than this factor.
_LEAST_FACTOR, _MOST_FACTOR = 0.5, 8.0  # The searched weight over the rule's.
_PLAIN_COUNTS = 0.15  # A gain this near to one, with no offset, leaves the values as they are.


def deblur(
    image: Values,
    blur: Operator,
    prior: str = "tv",
    noise: float | str | None = None,
    *,
    strength: float = 1.0,
    unknown_edges: bool = False,
    **options: Any,
) -> Any:
    """Return the sharp image behind `image`, which is an output of `blur`, or a stack of channels.

    Pixels that are NaN, infinite, clipped or hot carry no weight. The logger "imsolve" says what was found.

    Args:
        image: The blurred picture, or a stack of channels.
        blur: The operator that blurred it, such as a `SpaceVaryingBlur` or a `Convolution`.
        prior: "tv" or "bm3d".
        noise: Its standard deviation, which is estimated if not given; or "poisson" for counts in any unit,
            which also keeps the result from going below their zero.
        strength: It multiplies the prior's weight.
        unknown_edges: Also solve for the scene beyond the frame, in place of the blur's own boundary.
        options: These go to `imsolve.solve`.

    Returns:
        The minimiser of ½‖blur(x) − image‖² plus the prior, whose weight is found from the picture.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.data import photograph
        >>> from imsolve.operators import SpaceVaryingBlur
        >>> truth = photograph(48)
        >>> blur = SpaceVaryingBlur.defocus(truth.shape, 1.0, 3.0)
        >>> sharp = imsolve.deblur(blur(truth), blur)
        >>> bool(np.std(sharp - truth) < np.std(blur(truth) - truth))
        True
    """
    job = Deblurring(image, blur, unknown_edges, options)
    sharp = job.run(prior, noise, strength)
    for note in job.notes:
        LOGGER.warning(note)
    return like_input(sharp, image)


class Deblurring:
    """One picture under one blur.

    Afterwards, `findings` has what was found, and `notes` what to say of it.
    """

    def __init__(self, image: Values, blur: Operator, unknown_edges: bool, options: dict[str, Any]) -> None:
        b = as_tensor(image, "image", blur.dtype)
        self._b = b if isinstance(image, Tensor) else b.to(blur.device)
        self._batch = batch_shape(b, blur.out_shape, "image")
        self._is_known = self._b.isfinite()
        if not self._is_known.flatten(-2).any(-1).all():
            raise ValueError("image has a channel whose pixels are all NaN or infinite")
        self._blur = self._operator = blur
        self._margins = (0,) * len(blur.out_shape)
        if unknown_edges:
            if not isinstance(blur, SpaceVaryingBlur | Convolution) or blur.in_shape != blur.out_shape:
                raise ValueError(
                    "unknown_edges needs a SpaceVaryingBlur or a Convolution that keeps the shape"
                )
            self._operator, self._margins = blur._with_margin()
        self._options = options
        #: The picture with its gaps filled. It is dropped when the values or the gaps change.
        self._kept_fill: Tensor | None = None
        self._gain = float(blur(self._b.new_ones(blur.in_shape)).abs().mean())
        self.findings: dict[str, Any] = {}
        self.notes: list[str] = []

    def run(self, prior: str, noise: float | str | None, strength: float, least_noise: float = 0.0) -> Tensor:
        one_of(prior, "prior", ("tv", "bm3d"))
        strength = finite_number(strength, "strength", above=0)
        if isinstance(noise, str):
            one_of(noise, "noise, unless it is a number,", ("poisson",))
            one_of(prior, "prior, under Poisson noise,", ("tv",))
        elif noise is not None:
            noise = finite_number(noise, "noise", above=0)
        measured = self._b
        if not measured[self._is_known].any():
            return torch.zeros_like(measured)
        blank = blank_pixels(self._with_gaps().numpy(force=True))
        self._leave_out(blank, "blank", int(blank.sum()))
        is_clipped = self._mark_clipped()
        if isinstance(noise, str):
            sharp = self._from_counts(strength)
        else:
            sharp = self._from_values(prior, noise, strength, least_noise)
        sharp = sharp.reshape(*self._batch, *self._operator.in_shape)
        if any(self._margins):
            sharp = sharp[(slice(None),) * len(self._batch) + tuple(self._frame)]
        if is_clipped.any() and sharp.shape == measured.shape:  # The scene there is at least that bright.
            sharp = torch.where(is_clipped, torch.maximum(sharp, measured / self._gain), sharp)
        if "blank" in self.findings and sharp.shape == measured.shape:
            sharp = torch.where(torch.from_numpy(blank).to(sharp.device), 0, sharp)
        return sharp

    @property
    def _frame(self) -> list[slice]:
        return [
            slice(margin, margin + size)
            for margin, size in zip(self._margins, self._blur.out_shape, strict=True)
        ]

    def _with_gaps(self) -> Tensor:
        return torch.where(self._is_known, self._b.detach(), math.nan)

    def _leave_out(self, marks: Any, kind: str, count: int) -> None:
        is_known = self._is_known & ~torch.from_numpy(marks).to(self._b.device)
        if count and is_known.flatten(-2).any(-1).all():
            self._is_known = is_known
            self._kept_fill = None
            self.findings[kind] = count
            self.notes.append(f"{count} values were {kind.replace('_', ' ')}, and carried no weight")

    def _mark_clipped(self) -> Tensor:
        """Leave out the clipped pixels, and their neighbours, which hold some of a light of unknown
        brightness.
        """
        marks = clipped_pixels(self._with_gaps().numpy(force=True))
        self._leave_out(with_neighbours(marks), "clipped", int(marks.sum()))
        return torch.from_numpy(marks).to(self._b.device)

    def _mark_hot(self, noise: Any) -> None:
        marks = hot_pixels(self._filled().numpy(force=True), self._blur, noise) & self._is_known.numpy(
            force=True
        )
        self._leave_out(marks, "hot_or_dead", int(marks.sum()))

    def _filled(self) -> Tensor:
        if self._kept_fill is None:
            self._kept_fill = self._fill()
        return self._kept_fill

    def _fill(self) -> Tensor:
        """Return the picture with each unknown pixel set to the nearest known one."""
        if self._is_known.all():
            return self._b
        planes = self._b.detach().reshape(-1, *self._b.shape[-2:]).clone()
        for plane, known in zip(planes, self._is_known.reshape(planes.shape).numpy(force=True), strict=True):
            nearest = scipy.ndimage.distance_transform_edt(
                ~known, return_distances=False, return_indices=True
            )
            plane.copy_(plane[tuple(torch.from_numpy(nearest).long())])
        return planes.reshape(self._b.shape)

    def _channels(self) -> tuple[Tensor, Tensor]:
        """Return the channels with their margins, which repeat the frame's edge,
        and which pixels are known.
        """
        b, is_known = (one.reshape(-1, *self._blur.out_shape) for one in (self._filled(), self._is_known))
        for axis, margin in enumerate(self._margins, 1):
            places = torch.arange(-margin, b.shape[axis] + margin, device=b.device)
            nearest = places.clamp(0, b.shape[axis] - 1)
            b = b.index_select(axis, nearest)
            is_known = is_known.index_select(axis, nearest) & (places == nearest).reshape(
                -1, *[1] * (b.ndim - 1 - axis)
            )
        return b, is_known

    def _solve(self, b: Tensor, is_known: Tensor, priors: Any, **defaults: Any) -> Tensor:
        if not is_known.all():
            defaults["weights"] = is_known.to(b.dtype)
            if self._operator.in_shape == self._operator.out_shape:
                # Under counts, a pixel that starts at zero leaves it slowly.
                defaults["x0"] = (b + 0.1 * b.mean() if "loss" in defaults else b) / self._gain
        result = solve(self._operator, b, priors, **defaults | self._options)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status == "diverged":
            raise ArithmeticError("the solver diverged")
        if (
            result.status == "budget-spent"
            and "epochs" not in self._options
            and defaults.get("tol") != _ROUGH
        ):
            warn(
                f"the solve had not converged after {result.passes:.0f} passes; give more epochs",
                stacklevel=2,
            )
        self.findings.setdefault("solves", []).append({"status": result.status, "passes": result.passes})
        return result.x

    def _from_counts(self, strength: float) -> Tensor:
        found = gain_and_offset(self._with_gaps().numpy(force=True))
        typical = float(self._b[self._is_known].abs().mean())
        gain, offset = found or (1.0, 0.0)
        gain = max(gain, _LEAST_NOISE**2 * typical)
        if abs(gain - 1) < _PLAIN_COUNTS and not offset:
            gain = 1.0
        else:
            self.notes.append(
                f"the variance grows with the mean as if counts were (value - {offset:.4g}) / {gain:.4g}"
            )
        self._b = ((self._b - offset) / gain).clamp(min=0)
        self._kept_fill = None
        self._mark_hot(
            np.sqrt(1 + scipy.ndimage.median_filter(self._filled().numpy(force=True), 3, axes=(-2, -1)))
        )
        level = math.sqrt(float(self._filled().mean())) or 1.0
        # The likelihood is about the squares over the variance.
        weight = strength * self._plain_tv_weight(level) / level**2
        self.findings |= {"gain": gain, "offset": offset, "weight": weight}
        # Under counts a bright point sharpens slowly and its surroundings wait for it, so no cap is set.
        options: dict[str, Any] = {"loss": EmissionPoisson(), "tol": 1e-3, "record_every": 5}
        counts = [
            self._solve(*one, [TV(weight), NonNegative()], **options)
            for one in zip(*self._channels(), strict=True)
        ]
        return gain * torch.stack(counts) + offset / self._gain

    def _from_values(self, prior: str, noise: float | None, strength: float, least_noise: float) -> Tensor:
        floor = _LEAST_NOISE * float(self._filled().square().mean().sqrt())
        first = level = noise or max(estimate_noise(self._with_gaps()), least_noise, floor)
        self._mark_hot(level)
        b, is_known = self._channels()
        middle = len(b) // 2
        if noise is None:
            level = self._revised_noise(b[middle], is_known[middle], level, is_smoothed=least_noise > 0)
        self.findings["noise"] = level
        if prior == "bm3d":
            problem = Problem(self._operator, b[middle], (), is_known[middle].to(b.dtype))
            survey = problem.noise_survey()._replace(noise=level)
            sigma = sigma_for(survey) if survey.contrast else level
            weight = strength * weight_for(survey, sigma, self._gain**2)
            self.findings |= {"sigma": sigma, "weight": weight}
            shape = *self._batch, *b.shape[1:]
            return self._solve(b.reshape(shape), is_known.reshape(shape), BM3D(sigma, weight))
        weight = strength * self._tv_weight(level)
        if noise is None and len(self._blur.out_shape) == 2:
            factor = self._searched_factor(level, is_white=not least_noise and level == first)
            # An inexact PSF hides from the search, and calls for more weight, so it may lower that but
            # little.
            weight *= min(max(factor, _LEAST_FACTOR if level > floor else 1.0), _MOST_FACTOR)
        self.findings["weight"] = weight
        # TV keeps the channels apart, so taking them in turn needs a third of the memory.
        return torch.stack([self._by_tv(*channel, weight) for channel in zip(b, is_known, strict=True)])

    def _by_tv(self, b: Tensor, is_known: Tensor, weight: float, tol: float = 1e-3) -> Tensor:
        return self._solve(b, is_known, TV(weight), tol=tol, epochs=300, record_every=5)

    def _revised_noise(self, b: Tensor, is_known: Tensor, level: float, is_smoothed: bool) -> float:
        """Raise the noise while a fit leaves a larger residual.

        That holds no texture, which the fit explains.
        """
        for revision in range(_MOST_REVISIONS):
            image = self._by_tv(b, is_known, self._tv_weight(level), tol=_ROUGH)
            residual = float((self._operator(image) - b)[is_known].square().mean().sqrt())
            harm = _COLOURED_HARM * residual if is_smoothed or revision else residual
            if harm < (_SETTLED if revision else _COLOURED) * level:
                break
            level = _COLOURED_HARM * residual
        return level

    def _searched_factor(self, noise: float, is_white: bool) -> float:
        """Return the weight that SURE finds, over the rule's. A large picture is judged by a part of it."""
        blur, shape = self._blur, self._blur.out_shape
        is_large = blur.in_shape == shape and math.prod(shape) > 2 * WINDOW**2
        if (
            is_large
            and isinstance(blur, SpaceVaryingBlur | Convolution)
            and max(blur._reach()) <= WINDOW // 4
        ):
            window = typical_window(self._slopes(), self._is_known.numpy(force=True))
            if window is not None:
                part = Deblurring(self._with_gaps()[window], blur._cropped(window[1:]), True, self._options)
                return part._searched_factor(noise, is_white)
        b, is_known = (channels[len(channels) // 2] for channels in self._channels())
        problem = Problem(self._operator, b, (), None if is_known.all() else is_known.to(b.dtype))
        return tv_factor(problem, self._tv_weight(noise), is_white, self._options.get("progress"))

    def _slopes(self) -> Any:
        picture = self._filled().numpy(force=True)
        return np.hypot(
            *(scipy.ndimage.gaussian_filter(picture, 1, order, axes=(-2, -1)) for order in ((1, 0), (0, 1)))
        )

    def _plain_tv_weight(self, noise: float) -> float:
        typical = float(self._filled().square().mean().sqrt()) or 1.0
        return _PLAIN_TV_FACTOR * self._gain * noise * math.sqrt(noise / typical)

    def _tv_weight(self, noise: float) -> float:
        """Return c σ (σ ‖h‖ / g)^0.6, for the picture's mean slope g and the PSF h that passes all light.

        A Laplace prior has the weight σ² over the scene's slope, of which the blur has left about g / ‖h‖.
        """
        if len(self._blur.out_shape) != 2:
            return self._plain_tv_weight(noise)
        slope = float(self._slopes().mean())
        white = torch.randn(self._blur.in_shape, generator=torch.Generator().manual_seed(0)).to(self._b)
        norm = float(self._blur(white).square().mean().sqrt()) / self._gain
        return _TV_FACTOR * self._gain * noise * (noise * norm / max(slope, noise / 10)) ** _TV_POWER
