"""Tell whether a checkpoint belongs to a problem, by what its operator, priors and denoiser do.

Each is applied to fixed probes, and random projections of the answers are kept. A name would miss a changed
closure or attribute, and would refuse a class that was only renamed.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import digest
from ...base.notices import warn
from ...core.preconditioners import primal_metric
from ...core.problem import Problem
from ...operators.arguments import wide_sum
from ...operators.large import is_large
from ...priors.base import CompositePrior, Prior, ProxPrior, SmoothPrior

_PROBES, _CORNER = 4, 16
_ROUNDING = 1e-5  # Another processor or thread count changes an answer by less,
_DENOISER_ROUNDING = 1e-3  # or by less than this after a denoiser's thresholds.
_SCALES = 10.0 ** np.arange(-8, 9, 2)  # A threshold or a bound shows only in a probe of about its own size.
_NAMES = {
    "shape": "its unknown has another shape",
    "precision": "it has another precision",
    "b": "its measurements differ",
    "weights": "its weights differ",
}
_EXACT = (*_NAMES, "seed")


def identity(problem: Problem, saved: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return what identifies a problem.

    Given a file's `saved` identity, the denoiser is probed at the same scale.
    """
    loss, plugged = problem.data.loss, problem.denoiser
    scale = (saved or {}).get("probe_scale") or (plugged.typical if plugged else 0) or 1.0
    probes = _Probes(problem)
    return {
        "shape": list(problem.shape),
        "precision": str(loss.b.dtype).removeprefix("torch."),
        "b": digest(loss.b),
        "weights": None if loss.weights is None else digest(loss.weights),
        "loss": loss.name,
        "priors": [_describe(prior) for prior in problem.regulariser.priors],
        "denoiser": None if plugged is None else _describe(plugged.given),
        "seed": problem.seed,
        "response": _response(problem),
        "loss_response": _loss_response(problem),
        "prior_responses": [probes.of_prior(prior) for prior in problem.regulariser.priors],
        "denoiser_response": probes.of_denoiser(scale),
        "probe_scale": scale,
    }


def difference(saved: dict[str, Any], now: dict[str, Any], problem: Problem) -> str | None:
    for key in _EXACT:
        if saved[key] != now[key]:
            return _NAMES.get(key, f"it has {key} {saved[key]}, not {now[key]}")
    is_other_loss = (
        _change(saved["loss_response"], now["loss_response"]) > _ROUNDING
        if "loss_response" in saved
        else saved["loss"] != now["loss"]
    )
    if is_other_loss:
        detail = " with these settings" if saved["loss"] == now["loss"] else ""
        return f"it has loss {saved['loss']}, not {now['loss']}{detail}"
    if _change(saved["response"], now["response"]) > _ROUNDING:
        return "its operator differs"
    if "prior_responses" in saved:
        differs = _priors_differ(saved, now), _denoisers_differ(saved, now, problem)
    else:
        differs = _descriptions_differ(saved, now)
    for key, is_other in zip(("priors", "denoiser"), differs, strict=True):
        if is_other and saved[key] != now[key]:
            return f"it has {key} {saved[key]}, not {now[key]}"
        if is_other:
            return f"its {key} {saved[key]} gave other answers; a strength or a setting has changed"
    return None


def _priors_differ(saved: dict[str, Any], now: dict[str, Any]) -> bool:
    old, new = ([answer for prior in one["prior_responses"] for answer in prior] for one in (saved, now))
    return len(old) != len(new) or any(_change(*pair) > _ROUNDING for pair in zip(old, new, strict=True))


def _denoisers_differ(saved: dict[str, Any], now: dict[str, Any], problem: Problem) -> bool:
    old, new = saved["denoiser_response"], now["denoiser_response"]
    if old is None or new is None or old["settings"] != new["settings"]:
        return old != new
    change = _change(old["answer"], new["answer"])
    if change <= _DENOISER_ROUNDING:
        return False
    # A denoiser that draws random numbers does not even agree with itself.
    again = _Probes(problem).of_denoiser(now["probe_scale"]) or new
    return change > 5 * _change(new["answer"], again["answer"])


def _descriptions_differ(saved: dict[str, Any], now: dict[str, Any]) -> tuple[bool, bool]:
    """Return whether the priors, and whether the denoiser, differ from those of a version 1 file.

    That version kept only names and dataclass fields, so fields that were added later are not compared.
    """

    def agree(old: Any, new: Any) -> bool:
        if isinstance(old, dict) and isinstance(new, dict):
            return all(key in new and agree(part, new[key]) for key, part in old.items())
        if isinstance(old, list) and isinstance(new, list):
            return len(old) == len(new) and all(map(agree, old, new))
        return bool(old == new)

    function = saved["denoiser"][1].get("function") if saved["denoiser"] else None
    if any(isinstance(described, str) for described in (*saved["priors"], function)):
        warn(
            "this checkpoint is of version 1, which knows a prior or denoiser of your own by name only; "
            "it is taken to be unchanged",
            stacklevel=2,
        )
    return not agree(saved["priors"], now["priors"]), not agree(saved["denoiser"], now["denoiser"])


def _change(old: list[float], new: list[float]) -> float:
    if old == new:
        return 0.0
    size = float(np.linalg.norm(old))
    return float(np.linalg.norm(np.subtract(old, new))) / size if size and len(old) == len(new) else math.inf


@torch.no_grad()
def _response(problem: Problem) -> list[float]:
    """Return random projections of the operator's response to noise.

    This generator's stream never changes.
    """
    random, A = np.random.RandomState(0), problem.operator
    noise = torch.from_numpy(random.uniform(-1, 1, A.in_shape)).to(problem.data.loss.b.real)
    response = _mixed(A(noise)).numpy(force=True).astype(np.float64)
    return [float(np.sum(response * random.uniform(-1, 1, A.out_shape))) for _ in range(_PROBES)]


def _mixed(values: Tensor) -> Tensor:
    """Return real values that change with both parts of complex ones."""
    return values.real + 0.7 * values.imag if values.is_complex() else values


@torch.no_grad()
def _loss_response(problem: Problem) -> list[float]:
    loss = problem.data.loss
    return [_number(loss.value(factor * loss.b + shift)) for factor, shift in ((0.9, 0), (0.3, 0.1), (2, 1))]


def metric_response(solver: object, problem: Problem) -> list[float] | None:
    """Return two sums that identify a preconditioner's primal steps, which a solver's state does not hold."""
    metric = primal_metric(getattr(solver, "preconditioner", None), problem)
    return (
        None
        if metric is None
        else [float(metric.sum()), float((metric.flatten().cumsum(0) / metric.numel()).sum())]
    )


class _Probes:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def _noise(self, takes_any_shape: bool = False) -> Tensor:
        """Return the probe.

        For a large image and a prior that means the same for any shape, a corner of it suffices.
        """
        shape, axes = self._problem.shape, len(self._problem.operator.in_shape)
        if takes_any_shape and is_large(shape):
            shape = (*shape[:-axes], *(min(side, _CORNER) for side in shape[-axes:]))
        noise = torch.from_numpy(np.random.RandomState(1).uniform(-1, 1, shape))
        return noise.to(self._problem.data.loss.b.device, self._problem.dtype)

    def _projections(self, answer: Tensor, noise: Tensor) -> list[float]:
        flat, noise = _mixed(answer).reshape(-1), noise.real.reshape(-1)
        sums = (wide_sum(flat * noise.roll(shift)) for shift in range(1, _PROBES + 1))
        return [_number(total) for total in sums]

    @torch.no_grad()
    def of_prior(self, prior: Prior) -> list[list[float]]:
        noise = self._noise(prior.takes_any_shape)
        answers = []
        for scale in _SCALES.tolist():
            x = scale * noise
            answers.append([_number(prior.value(x))])
            if isinstance(prior, ProxPrior):
                answers.append(self._projections(prior.prox(x, 1.0), noise))
            elif isinstance(prior, SmoothPrior):
                answers.append(self._projections(prior.gradient(x), noise))
            elif isinstance(prior, CompositePrior):
                answers.append(self._projections(prior.dual_update(prior.zero_dual(x), x, 1.0)[1], noise))
        return answers

    @torch.no_grad()
    def of_denoiser(self, scale: float) -> dict[str, Any] | None:
        """Return the denoiser's settings, and its answer to an image whose noise
        runs from faint to strong.
        """
        plugged = self._problem.denoiser
        if plugged is None:
            return None
        noise = self._noise()
        levels = torch.logspace(-3, 0, noise.shape[-1]).to(noise)
        x = scale * (1 + levels * noise)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            removed = x - plugged.prior.denoise(x)
        return {
            "settings": [_describe(plugged.given.sigma), _describe(plugged.given.weight)],
            "answer": [_number(removed.norm()), *self._projections(removed, noise)],
        }


def _number(value: Any) -> float:
    """Return a finite float. JSON has no infinity, which a constraint's value may be."""
    return float(np.nan_to_num(float(value), posinf=1e100, neginf=-1e100))


def _describe(value: Any) -> Any:
    """Return a description for messages and for version 1. Unlike a repr, it is the same in every process."""
    if isinstance(value, torch.nn.Module):
        return [type(value).__name__, digest([digest(tensor) for tensor in value.state_dict().values()])]
    if dataclasses.is_dataclass(value):
        shown = [field.name for field in dataclasses.fields(value) if field.repr]
        return [type(value).__name__, {name: _describe(getattr(value, name)) for name in shown}]
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return _describe(value.item()) if value.ndim == 0 else digest(value)
    if isinstance(value, list | tuple):
        return [_describe(part) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", type(value).__name__)
