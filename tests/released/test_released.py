"""Programs written against a release keep working. The files in released/ are never written anew."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import released_api
import torch
from oracles import distance

import imsolve
from imsolve.cli.main import build_parser
from imsolve.priors import L1, TV, CompositePrior

RELEASED = Path(__file__).parent
NOW = json.loads(json.dumps(released_api.names() | released_api.flags()))
THEN = [
    entry for path in sorted(RELEASED.glob("api-*.json")) for entry in json.loads(path.read_text()).items()
]


def takes_the_same_calls(old, new):
    """The old parameters keep their places, kinds and defaults, and any new one is optional."""
    positional = [part for part in old if part[1] == "POSITIONAL_OR_KEYWORD"]
    added = [part for part in new if part not in old]
    return (
        new[: len(positional)] == positional
        and all(part in new for part in old)
        and all(default is not None for *_, default in added)
    )


def test_the_check_notices_a_break():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert takes_the_same_calls([first], [first, second])
    for broken in (
        [second, first],
        [first],
        [first, ["b", "POSITIONAL_OR_KEYWORD", "2"]],
        [first, second, ["c", "KEYWORD_ONLY", None]],
    ):
        assert not takes_the_same_calls([first, second], broken)


def test_every_released_signature_and_flag_holds():
    assert len(THEN) > 120
    for name, old in THEN:
        new = NOW[name]
        if isinstance(old, list):
            assert old[:4] == new[:4] and set(old[4]) <= set(new[4]), name
            continue
        assert takes_the_same_calls(old["parameters"], new["parameters"]), name
        for member, parameters in old["members"].items():
            assert member in new["members"], f"{name}.{member}"
            assert parameters is None or takes_the_same_calls(parameters, new["members"][member]), (
                f"{name}.{member}"
            )


def test_the_released_commands_parse():
    lines = [line for path in RELEASED.glob("commands-*.txt") for line in path.read_text().splitlines()]
    assert len(lines) > 20
    for line in lines:
        words = shlex.split(line, comments=True)[1:]
        assert build_parser().parse_args(words).command == words[0]


# A page whose examples did not change between two releases is kept once.
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(RELEASED.glob("examples-*/*.txt")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    code = page.read_text("utf-8")
    for optional in ("astra", "sigpy"):
        if f"import {optional}" in code:
            pytest.importorskip(optional)
    exec(compile(code, str(page), "exec"), {"__name__": __name__})


def test_a_composite_prior_that_overrides_ascend():
    calls = []

    class Absolute(CompositePrior):
        _value = staticmethod(lambda x: x.abs().sum())
        transform = transform_adjoint = staticmethod(lambda x: x)
        transform_norm = staticmethod(lambda shape: 1.0)
        dual_prox = staticmethod(lambda y, step: y.clamp(-1, 1))

        def ascend(self, y, x, step):
            calls.append(step)
            return super().ascend(y, x, step)

    b = np.linspace(-3, 3, 7)
    assert distance(imsolve.solve(np.eye(7), b, Absolute(), "pdhg").x, L1(1).prox(b, 1)) < 1e-3
    assert calls
    assert len(TV(1).ascend(torch.zeros(2, 3, 3), torch.ones(3, 3), 1.0)) == 2
