"""Independent answers that the tests compare with."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

from imsolve.priors import L1, TV, Box, HaarL1


def distance(value, expected):
    value, expected = (
        np.asarray(part, complex if np.iscomplexobj(np.asarray(part)) else float)
        for part in (value, expected)
    )
    assert value.shape == expected.shape
    return np.linalg.norm(value - expected) / max(np.linalg.norm(expected), 1e-30)


def dense(operator):
    size = int(np.prod(operator.in_shape))
    basis = torch.eye(size, dtype=torch.float64).reshape(size, *operator.in_shape)
    return operator(basis).reshape(size, -1).T.numpy()


def difference_matrices(shape):
    matrices = []
    for axis, size in enumerate(shape):
        along = np.eye(size, k=1) - np.eye(size)
        along[-1] = 0
        before, after = (scipy.sparse.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
        matrices.append(scipy.sparse.kron(scipy.sparse.kron(before, along), after))
    return matrices


def haar_matrix(side):
    """The full-depth transform of a square whose side is a power of two, from its basis functions."""
    rows, width = [np.full(side * side, 1 / side)], side
    while width > 1:
        for top in range(0, side, width):
            for left in range(0, side, width):
                flat, step = np.ones(width), np.repeat([1.0, -1.0], width // 2)
                for down, right in ((flat, step), (step, flat), (step, step)):
                    function = np.zeros((side, side))
                    function[top : top + width, left : left + width] = np.outer(down, right) / width
                    rows.append(function.ravel())
        width //= 2
    return np.array(rows)


def minimiser(matrix, b, priors, shape, weights=1.0, loss=None):
    """CVXPY's solution of ½‖matrix x − b‖²_W + Σ priors, or with `loss` of the prediction."""
    x = cp.Variable(matrix.shape[1])
    if loss is None:
        cost = cp.sum_squares(cp.multiply(np.sqrt(np.ravel(weights)), matrix @ x - np.ravel(b))) / 2
    else:
        cost = loss(matrix @ x)
    constraints = []
    for prior in priors:
        if isinstance(prior, TV):
            gradient = cp.vstack([along @ x for along in difference_matrices(shape)])
            cost += prior.weight * cp.sum(cp.norm(gradient, 2, axis=0))
        elif isinstance(prior, HaarL1):
            cost += prior.weight * cp.norm1(haar_matrix(shape[0]) @ x)
        elif isinstance(prior, L1):
            cost += prior.weight * cp.norm1(x)
        else:
            assert isinstance(prior, Box)
            constraints += [x >= prior.lower] if np.isfinite(prior.lower) else []
            constraints += [x <= prior.upper] if np.isfinite(prior.upper) else []
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return x.value.reshape(shape)


def disc(shape, radius, centre=(0.0, 0.0)):
    """A disc with area-weighted edges. `centre` is (x, y) in pixels, with y up."""
    fine = 8
    rows, columns = ((np.arange(size * fine) + 0.5) / fine - size / 2 for size in shape)
    inside = np.hypot(columns[None] - centre[0], -rows[:, None] - centre[1]) < radius
    return inside.reshape(shape[0], fine, shape[1], fine).mean((1, 3)).astype(np.float32)


def matthews(image, segmentation_file):
    """How well the image's Otsu segmentation matches a published one."""
    from skimage.filters import threshold_otsu
    from skimage.io import imread

    expected = imread(segmentation_file, as_gray=True)
    image = np.clip(image, 0, None)
    return np.corrcoef((image > threshold_otsu(image)).ravel(), (expected > expected.max() / 2).ravel())[0, 1]


def psnr(image, truth, peak=1.0):
    return 10 * np.log10(peak**2 / np.mean((np.asarray(image, float) - truth) ** 2))


def clipped_lengths(geometry):
    """The matrix, by clipping every ray to every pixel."""
    source, centre, step = geometry.vectors.reshape(-1, 3, 1, 2).transpose(1, 0, 2, 3)
    points = centre + (np.arange(geometry.bins)[:, None] - (geometry.bins - 1) / 2) * step
    direction = points - source if geometry.is_fan else np.broadcast_to(source, points.shape)
    direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    rows, columns = geometry.image_shape
    edges = np.arange(columns + 1) - columns / 2, rows / 2 - np.arange(rows + 1)
    x, y = (
        (edges[axis] * geometry.pixel_size - points[..., [axis]]) / direction[..., [axis]] for axis in (0, 1)
    )
    enters = np.maximum(
        np.minimum(x[..., None, :-1], x[..., None, 1:]), np.minimum(y[..., :-1, None], y[..., 1:, None])
    )
    leaves = np.minimum(
        np.maximum(x[..., None, :-1], x[..., None, 1:]), np.maximum(y[..., :-1, None], y[..., 1:, None])
    )
    return np.maximum(leaves - enters, 0)


def first_is_quick(values):
    """Return these values of a test's parameter, with all but the first marked as slow."""
    first, *others = values
    return [first, *(pytest.param(value, marks=pytest.mark.slow) for value in others)]
