"""Tell the axis of the coils from those of space, since other programs put it last."""

from __future__ import annotations

import torch
from torch import Tensor

from .following import is_transformed

_FEW_COILS, _MOST_COILS = 16, 64
# Neighbouring coils differ by at least this share of their energy, and by so many times more than pixels do.
_LEAST_STEP, _STEP_RATIO = 0.05, 4
# An echo's energy lies in at most this share of a line of k-space. That of the coils spreads over more.
_WIDEST_ECHO, _LEAST_SPREAD = 0.2, 0.4


@torch.no_grad()
def check_coils_first(maps: Tensor) -> None:
    """Refuse maps that are smooth along their first axis, and jump along a shorter one."""
    if is_transformed(maps) or not (axes := _shorter_axes(maps)):
        return
    energy = maps.abs().square().mean()
    steps = {axis: float(maps.diff(dim=axis).abs().square().mean() / energy) for axis in (0, *axes)}
    for axis in axes:
        if steps[axis] > max(_LEAST_STEP, _STEP_RATIO * steps[0]):
            raise _misplaced("maps", maps, axis)


def check_kspace_coils_first(kspace: Tensor) -> None:
    """Refuse k-space that has an echo along its first axis, and none along a shorter one."""
    power = kspace.abs().double().square()

    def spread(axis: int) -> float:
        line = power.movedim(axis, 0).flatten(1).sum(1)
        return float(line.sum() ** 2 / line.square().sum()) / len(line)

    spreads = [spread(axis) for axis in range(kspace.ndim)]
    for axis in _shorter_axes(kspace):
        if spreads[0] < _WIDEST_ECHO and spreads[axis] > _LEAST_SPREAD:
            raise _misplaced("kspace", kspace, axis)
    if kspace.ndim == 2 and len(kspace) > _FEW_COILS and max(spreads) < _WIDEST_ECHO:
        raise ValueError(
            f"kspace has the shape {tuple(kspace.shape)} and an echo along each axis, so it has no axis of "
            "coils; give kspace[None] for one coil"
        )
    if kspace.ndim > 3 and kspace.shape[1] <= _MOST_COILS and _has_no_echo(power, 1):
        raise ValueError(
            f"kspace has the shape {tuple(kspace.shape)} and no echo along its first two axes, which seem to "
            "be frames and coils; give one frame, or their mean"
        )


def _has_no_echo(power: Tensor, axis: int) -> bool:
    """Return whether the middle of this axis holds less than twice its share of the energy."""
    line = power.movedim(axis, 0).flatten(1).sum(1)
    return len(line) > 3 and bool(line[len(line) // 2 - 1 : len(line) // 2 + 2].max() < 2 * line.mean())


def _shorter_axes(values: Tensor) -> list[int]:
    return [axis for axis, size in enumerate(values.shape) if 1 < size <= min(len(values) - 1, _MOST_COILS)]


def _misplaced(name: str, values: Tensor, axis: int) -> ValueError:
    return ValueError(
        f"{name} has the shape {tuple(values.shape)}, and its coils seem to lie along axis {axis}, "
        f"but they must come first; use np.moveaxis({name}, {axis}, 0)"
    )
