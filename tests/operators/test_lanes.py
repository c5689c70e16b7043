"""Stacks in vector lanes, and single slices through a scan's symmetry."""

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import clipped_lengths, distance

import imsolve
from imsolve.operators import FanBeam, ParallelBeam
from imsolve.operators.tomography.backends.cpu.symmetry import find_symmetry
from imsolve.priors import TV

pytestmark = pytest.mark.usefixtures("two_threads")
CIRCLE = np.linspace(0, 2 * np.pi, 121)


@given(
    st.tuples(st.integers(1, 70), st.integers(1, 70)),
    st.integers(4, 17),
    st.floats(0.3, 4),
    st.booleans(),
    st.integers(0, 999),
)
def test_a_stack_equals_its_slices(shape, slices, spacing, store, seed):
    random = np.random.default_rng(seed)
    A = FanBeam(
        shape, random.uniform(0, 6.3, 14), 45, spacing, 80, 120, 1.0, random.normal(0, 5), store=store
    )
    for apply, size in ((A, A.in_shape), (A.adjoint, A.out_shape)):
        values = random.random((slices, *size))
        assert distance(apply(values), [apply(value) for value in values]) < 1e-5


@pytest.mark.parametrize("mode", [{}, {"store": True}, {"store": True, "memory_budget": 1e6}], ids=str)
@pytest.mark.parametrize(
    ("make", "bases"),
    [
        (lambda **mode: FanBeam((128, 128), CIRCLE, 192, 2, 256, 512, **mode), 30),
        (
            lambda **mode: FanBeam(
                (128, 128), CIRCLE.astype(np.float32)[::-1], 192, 2, 256, 512, 1, 3.3, **mode
            ),
            30,
        ),
        (lambda **mode: FanBeam((127, 127), CIRCLE[:70], 192, 2, 256, 512, **mode), 30),
        (lambda **mode: ParallelBeam((128, 128), CIRCLE / 2, 181, **mode), 62),  # Rays on pixel edges.
    ],
)
def test_symmetric_scans_match_astra(make, bases, mode):
    pytest.importorskip("astra")
    A, astra, random = make(**mode), make(backend="astra"), np.random.default_rng(0)
    assert len(set(find_symmetry(A.geometry, 1e-6).bases)) == bases
    assert A.is_stored == (mode == {"store": True})
    for rows in (slice(None), slice(1, None, 7), slice(2, None, 10)):
        ours, theirs = A.select(rows), astra.select(rows)
        x, y = random.random(ours.in_shape), random.random(ours.out_shape)
        assert distance(ours(x), theirs(x)) + distance(ours.adjoint(y), theirs.adjoint(y)) < 5e-4


def test_symmetry_keeps_the_adjoint_and_the_blocks_exact():
    A, random = FanBeam((128, 128), CIRCLE, 191, 2, 256, 512).double(), torch.Generator().manual_seed(0)
    x, y = (torch.randn(shape, generator=random, dtype=torch.float64) for shape in (A.in_shape, A.out_shape))
    assert float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-11)
    assert distance(sum(block.adjoint(block(x)) for block in A.partition(9)), A.adjoint(A(x))) < 1e-10


@given(
    st.integers(1, 90),
    st.integers(1, 4),
    st.sampled_from([2, 3, 4, 5]),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(1, 3),
    st.integers(0, 999),
)
def test_quarter_turns_have_the_lengths_in_each_pixel(side, bases, turns, is_fan, dtype, slices, seed):
    random = np.random.default_rng(seed)
    angles = random.permutation((random.uniform(0, 6, (bases, 1)) + np.arange(turns) * np.pi / 2).ravel())
    layout = (side, side), angles, random.integers(1, 60), side / 30 * np.exp(random.uniform(-1, 1))
    options = {"detector_offset": random.normal(0, side / 10), "store": False}
    A = (FanBeam(*layout, side, 2 * side, **options) if is_fan else ParallelBeam(*layout, **options)).to(
        dtype
    )
    assume(len(set(find_symmetry(A.geometry, 1e-13).bases)) == bases)  # No ray runs along an axis.
    lengths, tolerance = clipped_lengths(A.geometry), 2e-4 if dtype == torch.float32 else 1e-10
    x, y = random.random((slices, *A.in_shape)), random.random((slices, *A.out_shape))
    assert distance(A(x), np.einsum("vbij,sij->svb", lengths, x)) < tolerance
    assert distance(A.adjoint(y), np.einsum("vbij,svb->sij", lengths, y)) < tolerance


@pytest.mark.parametrize("views", [140, 240, 256, 400, 720])
def test_auto_takes_subsets_that_keep_their_turns_together(views):
    A = FanBeam((64, 64), np.linspace(0, 2 * np.pi, views + 1), 96, 2, 128, 256, store=False)
    assert A.period == views // 4
    subsets = imsolve.solve(A, A(np.ones((64, 64))), TV(1), epochs=0).solver.subsets
    assert subsets >= 5 and views // 4 % subsets == 0


@pytest.mark.parametrize(("views", "wanted", "preferred"), [(292, 60, 73), (292, 12, 12), (140, 60, 70)])
def test_subsets_move_only_so_far_for_their_turns(views, wanted, preferred):
    A = FanBeam((64, 64), np.linspace(0, 2 * np.pi, views + 1), 96, 2, 128, 256, store=False)
    assert A.preferred_subsets(wanted) == preferred


@pytest.mark.parametrize(("angles", "shape"), [(CIRCLE, (32, 33)), (0.99 * CIRCLE, (32, 32))])
def test_other_scans_have_no_period(angles, shape):
    assert FanBeam(shape, angles, 48, 2, 64, 128, store=False).period is None
