"""The stochastic acceleration (SA) factor Υ(K) = ‖A‖² / maxₖ ‖Aₖ‖² (Tang, Egiazarian and Davies, 2019)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from ..core.problem import Priors, sorted_priors
from ..operators import Operator, as_operator
from ..operators.arguments import in_double, one_of, whole_number
from ..operators.linalg import squared_norm
from ..operators.partitions import SCHEMES, Subsets, checked_subsets
from ..priors.regulariser import Regulariser
from .costs import DeclaredCosts, Stopwatch
from .report import Curve, SAReport

_USUAL_SUBSETS = (1, 2, 5, 10, 20, 50, 100)
_TOLERANCE = 0.01  # On Lanczos's residual; the value itself is much closer.
_MOST_BLOCKS = 128
_MOST_WORK = 24  # For one K, in whole operators. It binds where a block costs as much as the whole.


def sa_factor(
    A: object,
    subsets: int | Iterable[int] | None = None,
    scheme: str | Sequence[str] = "interleaved",
    *,
    priors: Priors = (),
    max_blocks: int | None = None,
    seed: int = 0,
) -> SAReport:
    """Measure whether minibatches will speed up least squares with the operator `A`.

    Args:
        A: An operator, or a matrix.
        subsets: The numbers of minibatches K to try; by default 1, 2, 5, 10, 20, 50 and 100.
        scheme: "interleaved", "contiguous" or "random", or a list of them to compare.
        priors: Those that will be used: their cost in each step counts against many subsets.
        max_blocks: Measure at most this many blocks for each K. By default that is 128, or 24 if
            a block costs as much as the whole. The report states how many were measured.
        seed: For the random scheme.

    A large cone-beam operator is measured on a coarser grid, and the report says so.
    """
    full = as_operator(A)
    operator = full.coarsened() or full
    schemes = [one_of(name, "scheme", SCHEMES) for name in ([scheme] if isinstance(scheme, str) else scheme)]
    if subsets is None:
        subsets = [count for count in _USUAL_SUBSETS if count <= operator.row_count]
    listed = subsets if isinstance(subsets, Iterable) else [subsets]
    counts = [checked_subsets(count, operator.row_count, operator.row_name) for count in listed]
    if not counts or not schemes:
        raise ValueError("subsets and scheme must each hold at least one value")
    whole = squared_norm(operator, _TOLERANCE)
    if whole == 0:
        raise ValueError("A is zero, so it has no SA factor")
    regulariser = Regulariser(
        [
            prior
            for prior in sorted_priors(priors, operator)[0]
            if not prior.auxiliary_fields(operator.in_shape)
        ],
        operator.in_shape,
    )
    stopwatch = Stopwatch(operator, regulariser) if operator is full else DeclaredCosts(full, regulariser)

    def point(count: int, name: str) -> tuple[float, int, float]:
        if count == 1:
            return 1.0, 1, 1.0
        blocks = operator.partition(count, name, seed)
        affordable = min(_MOST_BLOCKS, math.floor(_MOST_WORK * operator.cost / max(blocks[0].cost, 1)))
        sample = _sample(
            operator,
            blocks,
            max(affordable, 1) if max_blocks is None else whole_number(max_blocks, "max_blocks"),
        )
        largest = max(squared_norm(blocks[k], _TOLERANCE) for k in sample)
        # The bounds 1 ≤ Υ ≤ K are exact, and the estimates are not.
        return (
            min(max(whole / max(largest, whole / count), 1.0), count),
            len(sample),
            stopwatch.epoch_cost(blocks),
        )

    curves = [
        Curve(name, counts, *map(list, zip(*(point(count, name) for count in counts), strict=True)))
        for name in schemes
    ]
    width = operator.row_shape[-1] if len(operator.row_shape) > 1 else None
    return SAReport(
        curves,
        operator.row_name,
        width,
        bool(regulariser.priors),
        None if operator is full else operator.in_shape,
    )


@torch.no_grad()
def _sample(operator: Operator, blocks: Subsets[Operator], size: int) -> list[int]:
    """All blocks, or those that respond most to a constant image and to noise."""
    if size >= len(blocks):
        return list(range(len(blocks)))
    noise = torch.randn(4, *operator.in_shape, generator=torch.Generator().manual_seed(0))
    probes = torch.cat([torch.ones_like(noise[:1]), noise]).to(operator.device)
    energies = (
        in_double(operator(probes).reshape(len(probes), operator.row_count, -1).abs())
        .square()
        .sum(2)
        .numpy(force=True)
    )
    smooth, rough = (
        np.argsort([-energy[rows].sum() for rows in blocks.indices])
        for energy in (energies[0], energies[1:].sum(0))
    )
    return list(dict.fromkeys(np.column_stack([rough, smooth]).ravel().tolist()))[:size]
