"""Train a network to predict each half of a scan from the other (Hendriksen, Pelt and Batenburg, 2020).

The halves' noise is independent, so the best prediction of one from the other is the image without noise.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..stored_networks import SLICES
from .network import Network, neighbours

_PATCH, _BATCH = 40, 5
_BLOCK, _HELD_SHARE = 8, 0.1  # This share of the blocks of this side is never a target in training.
_HELD_PATCHES, _CHECKS, _PATIENCE = 48, 10, 3
_AIR_SHARE = 0.1  # A patch of air is drawn about this often, beside one of the densest part.
_MATRIX_STEP, _OTHER_STEP, _MOMENTUM, _WARM_UP = 0.02, 3e-3, 0.9, 30


class Patches:
    """Draws patches from `pairs` of halves, each of (2, slices, rows, columns) and scaled for the network."""

    def __init__(self, pairs: Sequence[Tensor], is_seen: Tensor, random: np.random.Generator) -> None:
        self._pairs = pairs
        self._random = random
        side = pairs[0].shape[-1]
        self._side = min(_PATCH, side)
        blocks = np.random.default_rng(0).random((math.ceil(side / _BLOCK),) * 2) < _HELD_SHARE
        is_held = torch.from_numpy(blocks.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[:side, :side]).to(is_seen)
        self._masks = torch.stack([is_seen & ~is_held, is_seen & is_held]).float()
        self._slices = [(pair, around) for pair in pairs for around in neighbours(pair.shape[1])]

        def pooled(values: Tensor) -> Any:
            return torch.nn.functional.avg_pool2d(values, _BLOCK, ceil_mode=True).numpy(force=True)

        masses = np.concatenate([pooled(pair[0]) + pooled(pair[1]) for pair in pairs])
        masses = (masses - masses.min()) / (np.ptp(masses) or 1)
        chances = (np.sqrt(masses) + _AIR_SHARE) * pooled(is_seen[None].float())
        self._blocks = chances.shape
        self._cumulated = np.cumsum(chances, dtype=np.float64)

    def draw(self, count: int) -> Tensor:
        """Return patches whose channels are the input, the target, and masks of trained and held pixels."""
        random, side = self._random, self._side
        picks = np.searchsorted(self._cumulated, random.random(count) * self._cumulated[-1])
        patches = []
        for number, *block in zip(*np.unravel_index(picks, self._blocks), strict=True):
            pair, around = self._slices[number]
            corner = _BLOCK * np.array(block) + random.integers(_BLOCK, size=2) - side // 2
            rows, columns = (slice(at, at + side) for at in np.clip(corner, 0, pair.shape[-1] - side))
            half, *turns = random.integers(2, size=5).tolist()
            seen = pair[half, :, rows, columns][(around[::-1] if turns[0] else around).tolist()]
            target = pair[1 - half, around[SLICES // 2], None, rows, columns]
            patch = torch.cat([seen, target, self._masks[:, rows, columns]])
            patch = patch.flip([axis for axis in (1, 2) if turns[axis]])
            patches.append(patch.transpose(1, 2) if turns[3] else patch)
        return torch.stack(patches)


def _squared_errors(network: Network, patches: Tensor) -> Tensor:
    return (network(patches[:, :SLICES]) - patches[:, SLICES]).square()


def _orthogonalised(direction: Tensor) -> Tensor:
    """Bring a matrix's singular values near one,
    by Newton and Schulz's iteration with Muon's coefficients.
    """
    x = direction.flatten(1)
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.reshape(direction.shape)


def train(network: Network, patches: Patches, steps: int, after_step: Callable[[], Any]) -> None:
    """Train in place, and keep the latest weights that are not clearly worse on the held blocks than the
    best.

    The hidden layers take Muon's steps (Jordan et al., 2024), which need far fewer of them than Adam's.
    """
    matrices = [one for one in network.parameters() if one.ndim > 1 and len(one) > 1]
    adam = torch.optim.Adam([one for one in network.parameters() if one.ndim == 1 or len(one) == 1])
    momenta = [torch.zeros_like(matrix) for matrix in matrices]
    held = patches.draw(_HELD_PATCHES)

    @torch.no_grad()
    def held_errors() -> Tensor:
        return _squared_errors(network, held)[held[:, -1] > 0]

    best, kept, failures = held_errors(), copy.deepcopy(network.state_dict()), 0
    for step in range(steps):
        share = min((step + 1) / _WARM_UP, 1 - step / steps)
        batch = patches.draw(_BATCH)
        network.zero_grad()
        with torch.enable_grad():
            (_squared_errors(network, batch) * batch[:, -2]).mean().backward()
        adam.param_groups[0]["lr"] = share * _OTHER_STEP
        adam.step()
        with torch.no_grad():
            for matrix, momentum in zip(matrices, momenta, strict=True):
                assert matrix.grad is not None
                momentum.mul_(_MOMENTUM).add_(matrix.grad)
                matrix.sub_(_orthogonalised(matrix.grad + _MOMENTUM * momentum), alpha=share * _MATRIX_STEP)
        after_step()
        if (steps - 1 - step) % max(steps // _CHECKS, 1):
            continue
        excess = (errors := held_errors()) - best
        # Neighbouring pixels' errors go together, so the usual standard error is taken several times.
        if len(excess) < 2 or excess.mean() <= 4 * excess.std() / math.sqrt(len(excess)):
            kept, failures = copy.deepcopy(network.state_dict()), 0
            best = errors if excess.mean() < 0 else best
        # The first steps are long, and may well upset a network that the round before has trained.
        elif step > steps // 2 and (failures := failures + 1) == _PATIENCE:
            break
    network.load_state_dict(kept)
