"""An exact chain for small posteriors: Metropolis, one pixel at a time, on a dense matrix.

It shares no code with `imsolve.sample`.
"""

import math

import numba
import numpy as np


@numba.njit
def _variation_near(x, row, column, delta):
    """The terms of TV, or of Huber's TV, that hold this pixel."""
    total = 0.0
    for i, j in ((row, column), (row - 1, column), (row, column - 1)):
        if i >= 0 and j >= 0:
            down = x[i + 1, j] - x[i, j] if i + 1 < x.shape[0] else 0.0
            right = x[i, j + 1] - x[i, j] if j + 1 < x.shape[1] else 0.0
            length = math.sqrt(down * down + right * right)
            total += length * length / (2 * delta) if length < delta else length - delta / 2
    return total


@numba.njit(fastmath={"reassoc", "contract"})
def _run(columns, b, x, is_counts, noise, tv, delta, l1, lower, upper, sweeps):
    np.random.seed(0)
    z, widths = x.ravel() @ columns, np.full(x.size, 0.01 * (np.abs(x).max() + 1e-3))
    kept = np.zeros((sweeps // 10, *x.shape))
    for sweep in range(-sweeps // 5, sweeps):
        for pixel in range(x.size):
            row, column = divmod(pixel, x.shape[1])
            old, move = x[row, column], widths[pixel] * np.random.randn()
            rise = 0.0 if lower <= old + move <= upper else np.inf
            if rise == 0:
                for ray in range(len(b)):
                    change = move * columns[pixel, ray]
                    if not is_counts:
                        rise += change * (z[ray] - b[ray] + change / 2)
                    elif change != 0:
                        rise += change - (b[ray] * math.log1p(change / z[ray]) if b[ray] else 0.0)
                rise += l1 * (abs(old + move) - abs(old)) - tv * _variation_near(x, row, column, delta)
                x[row, column] = old + move
                rise += tv * _variation_near(x, row, column, delta)
            is_taken = rise / noise**2 < np.random.exponential()
            x[row, column] = old + move if is_taken else old
            for ray in range(len(b) * is_taken):
                z[ray] += move * columns[pixel, ray]
            if sweep < 0:
                widths[pixel] *= 1.03 if is_taken else 0.98
        if sweep >= 0 and sweep % 10 == 0:
            kept[sweep // 10] = x
    return kept


def exact_draws(
    matrix, b, start, noise=None, tv=0.0, delta=0.0, l1=0.0, bounds=(-np.inf, np.inf), sweeps=100_000
):
    """With no `noise`, b holds emitted counts. The `start` must lie within the bounds."""
    columns, b, x = (np.array(one, float, order="C") for one in (np.transpose(matrix), np.ravel(b), start))
    numbers = map(float, (noise or 1, tv, delta, l1, *bounds))
    return _run(columns, b, x, noise is None, *numbers, sweeps)


def gaussian(matrix, b, noise, penalty):
    """Return the mean and each entry's spread under ½‖Ax − b‖² + ½ xᴴ · penalty · x."""
    inverse = np.linalg.inv(matrix.conj().T @ matrix + penalty)
    parts = 1 + np.iscomplexobj(matrix)
    return inverse @ (matrix.conj().T @ np.ravel(b)), noise * np.sqrt(parts * np.diag(inverse).real)
