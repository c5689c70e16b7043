"""The stochastic acceleration (SA) factor Υ(K) = ‖A‖² / maxₖ ‖Aₖ‖² (Tang, Egiazarian and Davies, 2019)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from ..base.arguments import one_of, whole_number
from ..core.data_term import DataTerm
from ..core.preconditioners import MeasuredPreconditioner
from ..core.problem import Priors, Problem, sorted_priors
from ..operators import Operator, as_operator
from ..operators.arguments import in_double, number_type
from ..operators.linalg import squared_norm
from ..operators.partitions import SCHEMES, Subsets, checked_subsets
from . import costs
from .advice import choose_subsets, find_preconditioner, is_decided_by_cost
from .report import Curve, SAReport

_USUAL_SUBSETS = (1, 2, 5, 10, 20, 50, 100)
_TOLERANCE = 0.01  # On Lanczos's residual; the value itself is much closer.
_ROUGH_TOLERANCE = 0.05  # Under a preconditioner, whose flat spectrum is slow to show its top.
_MOST_BLOCKS, _MOST_PRECONDITIONED = 128, 3
_MOST_WORK = 24  # For one K, in whole operators. It binds where a block costs as much as the whole.


def sa_factor(
    A: object,
    subsets: int | Iterable[int] | None = None,
    scheme: str | Sequence[str] = "interleaved",
    *,
    priors: Priors = (),
    max_blocks: int | None = None,
    seed: int = 0,
    preconditioner: str | None = None,
) -> SAReport:
    """Measure whether minibatches will speed up least squares with the operator `A`.

    The stochastic acceleration (SA) factor of K subsets is Υ(K) = ‖A‖² / maxₖ ‖Aₖ‖². Accelerated methods need
    about √Υ times fewer passes with them. The advice is the one that `imsolve.solve` follows.

    A large cone-beam operator is measured on a coarser grid, and the report says so.

    Args:
        A: An operator, or a matrix.
        subsets: The numbers of minibatches K to try. By default they are 1, 2, 5, 10, 20, 50 and 100, as far
            as there are rows, and the number that `solve` would take.
        scheme: "interleaved", "contiguous" or "random", or a list of them to compare.
        priors: Those that will be used. Only one with unknowns of its own, such as TGV, changes the advice.
        max_blocks: Measure at most this many blocks for each K. By default that is 128, or 24 if a block
            costs as much as the whole. The report states how many were measured.
        seed: For the random scheme.
        preconditioner: With "auto", `factors` is the curve under the preconditioner that `solve` would find.
            The report shows both curves in either case.

    Returns:
        A report, which prints as a table. It has `subsets`, `factors`, `recommended_subsets`,
        `recommendation`, `plot()` and `to_json()`.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.operators import ParallelBeam
        >>> A = ParallelBeam((32, 32), np.arange(40) * np.pi / 40, 48)
        >>> [round(factor) for factor in imsolve.sa_factor(A, subsets=[1, 2, 5]).factors]
        [1, 2, 5]
    """
    full = as_operator(A)
    operator = full.coarsened() or full
    schemes = [one_of(name, "scheme", SCHEMES) for name in ([scheme] if isinstance(scheme, str) else scheme)]
    if preconditioner is not None:
        one_of(preconditioner, "preconditioner", ["auto"])
    listed = [] if subsets is None else subsets if isinstance(subsets, Iterable) else [subsets]
    counts = [checked_subsets(count, operator.row_count, operator.row_name) for count in listed]
    if not schemes or (subsets is not None and not counts):
        raise ValueError("subsets and scheme must each hold at least one value")
    whole = squared_norm(operator, _TOLERANCE)
    if whole == 0:
        raise ValueError("A is zero, so it has no SA factor")

    terms = sorted_priors(priors, full)[0]
    as_solved = _without_data(full, [term for term in terms if term.auxiliary_fields(full.in_shape)])
    found = find_preconditioner(as_solved, math.inf)
    advised = None
    if subsets is None:
        advised = choose_subsets(as_solved, found).number
        usual = {*_USUAL_SUBSETS, advised, min(operator.row_count, _USUAL_SUBSETS[-1])}
        counts = sorted(count for count in usual if count <= operator.row_count)
    problem = as_solved if as_solved.operator is operator else _without_data(operator, [])
    whole_under = whole if found is None else _norm_under(found, problem, problem.data)

    def point(count: int, name: str) -> tuple[float, int, float, float]:
        if count == 1:
            return 1.0, 1, 1.0, 1.0
        blocks = operator.partition(count, name, seed)
        affordable = min(_MOST_BLOCKS, math.floor(_MOST_WORK * operator.cost / max(blocks[0].cost, 1)))
        size = max(affordable, 1) if max_blocks is None else whole_number(max_blocks, "max_blocks")
        norms = {k: squared_norm(blocks[k], _TOLERANCE) for k in _sample(operator, blocks, size)}
        under = max(norms.values())
        if found is not None:
            heaviest = sorted(norms, key=norms.__getitem__)[-_MOST_PRECONDITIONED:]
            restricted = (problem.data.restricted(blocks[k], blocks.indices[k]) for k in heaviest)
            under = max(_norm_under(found, problem, block) for block in restricted)
        lifted = as_solved.operator
        cost = costs.epoch_cost(
            lifted, blocks[0] if lifted is operator else lifted.select(blocks.indices[0]), count
        )
        return (
            _factor(whole, max(norms.values()), count),
            len(norms),
            cost,
            _factor(whole_under, under, count),
        )

    def curve(name: str) -> Curve:
        plain, measured, epoch_costs, under = map(
            list, zip(*(point(count, name) for count in counts), strict=True)
        )
        shown = under if preconditioner else plain
        return Curve(name, counts, shown, measured, epoch_costs, plain, under, max(whole / whole_under, 1.0))

    return SAReport(
        [curve(name) for name in schemes],
        operator.row_name,
        operator.row_shape[-1] if len(operator.row_shape) > 1 else None,
        bool(terms),
        None if operator is full else operator.in_shape,
        None if found is None else str(found),
        advised if schemes == ["interleaved"] else None,
        is_decided_by_cost(full, found),
        costs.call_cost(as_solved.operator),
    )


def _factor(whole: float, block: float, count: int) -> float:
    """Return the ratio of two estimated norms, clipped to the exact bounds 1 ≤ Υ ≤ K."""
    return max(whole / max(block, whole / count), 1.0)


def _without_data(A: Operator, priors: Priors) -> Problem:
    """Return least squares with `A`. The data are one zero, so they take no memory until a block is cut."""
    zero = torch.zeros((), dtype=number_type(A.precision, A.is_complex[1]), device=A.device)
    return Problem(A, zero.expand(A.out_shape), priors, crop=(slice(None),))


def _norm_under(preconditioner: MeasuredPreconditioner, problem: Problem, block: DataTerm) -> float:
    steps = preconditioner.steps_of(problem, block)
    return squared_norm(block.operator, _ROUGH_TOLERANCE, steps.times, like=block.loss.b)


@torch.no_grad()
def _sample(operator: Operator, blocks: Subsets[Operator], size: int) -> list[int]:
    """Return all blocks; or, if they are too many,
    those that respond most to a constant image and to noise.
    """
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
