"""`auto` against scikit-learn and skglm, on Madelon with 3,500 Gaussian columns added."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from reference import public_data
from timing import race, table

import imsolve
from imsolve.data import read_regression
from imsolve.priors import L1

GAP = 1e-8


def standardised(features: Any, targets: Any) -> tuple[Any, Any]:
    centred = features - features.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0), targets - targets.mean()


def madelon(added: int) -> tuple[Any, Any]:
    labels = public_data("regression/madelon_train.labels")
    features, targets = read_regression(public_data("regression/madelon_train.data"), labels)
    noise = np.random.default_rng(0).standard_normal((len(features), added))
    return standardised(np.hstack([features, noise]), targets)


def gap(A: Any, b: Any, weight: float, x: Any) -> float:
    """Over the objective; written out here, so that it judges all three alike."""
    residual = b - A @ x
    dual = residual * min(1, weight / np.abs(A.T @ residual).max())
    primal = residual @ residual / 2 + weight * np.abs(x).sum()
    return float((primal - (b @ b - (b - dual) @ (b - dual)) / 2) / primal)


def peers() -> str:
    import skglm
    import sklearn.linear_model

    A, b = madelon(3500)
    by_columns, rows = np.asfortranarray(A), []  # The peers get the layout that they like, for free.

    def fit(kind: Any, weight: float, tol: float) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return (
                kind(weight / len(b), fit_intercept=False, tol=tol, max_iter=10**5).fit(by_columns, b).coef_
            )

    def loosest(kind: Any, weight: float, first: float) -> Callable[[], Any]:
        """Each has a tolerance of its own kind: take the loosest power of ten that closes the gap.

        If rounding keeps a peer just above the gap at every tolerance, it gets the loosest.
        """
        closing = (
            tol for tol in first / 10.0 ** np.arange(4) if gap(A, b, weight, fit(kind, weight, tol)) < GAP
        )
        return functools.partial(fit, kind, weight, next(closing, first))

    for share in (0.2, 0.05, 0.01):
        weight = share * np.abs(A.T @ b).max()
        ours = functools.partial(imsolve.solve, A, b, L1(weight), tol=GAP, progress=False)
        x = ours().x
        rivals: dict[str, Callable[[], Any]] = {
            "ours": ours,
            "sklearn": loosest(sklearn.linear_model.Lasso, weight, GAP / 10),
            "skglm": loosest(skglm.Lasso, weight, 10 * GAP * weight / len(b)),
        }
        seconds = race(rivals, rounds=5 if share > 0.1 else 1, warm_up=False)
        gains = [seconds[peer] / seconds["ours"] for peer in ("sklearn", "skglm")]
        rows.append((share, np.count_nonzero(x), gap(A, b, weight, x), seconds["ours"], *gains))
    return table(
        ("Weight / ‖Aᵀb‖∞", "Non-zeros", "Gap", "Seconds", "× scikit-learn's speed", "× skglm's"), rows
    )
