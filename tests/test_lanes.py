"""Stacks in vector lanes, and single slices through a scan's symmetry."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import distance

from imsolve.operators import FanBeam, ParallelBeam
from imsolve.operators.tomography.symmetry import find_symmetry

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


@pytest.mark.parametrize("mode", [{}, {"store": True}, {"store": True, "memory_budget": 9e6}], ids=str)
@pytest.mark.parametrize(
    ("make", "bases"),
    [
        (lambda **mode: FanBeam((128, 128), CIRCLE, 192, 2, 256, 512, **mode), 16),
        (
            lambda **mode: FanBeam(
                (128, 128), CIRCLE.astype(np.float32)[::-1], 192, 2, 256, 512, 1, 3.3, **mode
            ),
            31,  # The view that closes the circle is traced again.
        ),
        (lambda **mode: FanBeam((128, 137), CIRCLE, 192, 2, 256, 512, **mode), 31),
        (lambda **mode: ParallelBeam((128, 128), CIRCLE / 2, 181, **mode), 33),  # Rays on pixel edges.
    ],
)
def test_symmetric_scans_match_astra(make, bases, mode):
    pytest.importorskip("astra")
    A, astra, random = make(**mode), make(backend="astra"), np.random.default_rng(0)
    assert len(set(find_symmetry(A.geometry, 1e-6).bases)) == bases
    assert A.is_stored == bool(mode)  # The whole matrix would take 17 MB or more.
    for rows in (slice(None), slice(1, None, 7)):
        ours, theirs = A.select(rows), astra.select(rows)
        x, y = random.random(ours.in_shape), random.random(ours.out_shape)
        assert distance(ours(x), theirs(x)) + distance(ours.adjoint(y), theirs.adjoint(y)) < 5e-4


def test_symmetry_keeps_the_adjoint_and_the_blocks_exact():
    A, random = FanBeam((128, 128), CIRCLE, 191, 2, 256, 512).double(), torch.Generator().manual_seed(0)
    x, y = (torch.randn(shape, generator=random, dtype=torch.float64) for shape in (A.in_shape, A.out_shape))
    assert float((A(x) * y).sum()) == pytest.approx(float((x * A.adjoint(y)).sum()), rel=1e-11)
    assert distance(sum(block.adjoint(block(x)) for block in A.partition(9)), A.adjoint(A(x))) < 1e-10
