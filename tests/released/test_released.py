"""The commands and examples of each release keep working. The files in released/ are never written anew."""

import re
import shlex
from pathlib import Path

import pytest

from imsolve.cli.main import build_parser

RELEASED = Path(__file__).parent
PAGES = [RELEASED.parents[1] / "README.md", *RELEASED.parents[1].glob("docs/**/*.md")]
CURRENT = {
    "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)) for page in PAGES
}
#: The examples that today's docs still show are run there.
EXAMPLES = [
    page for page in sorted(RELEASED.glob("examples-*/*.txt")) if page.read_text("utf-8") not in CURRENT
]


def test_the_released_commands_parse():
    lines = [line for path in RELEASED.glob("commands-*.txt") for line in path.read_text().splitlines()]
    assert len(lines) > 20
    for line in lines:
        words = shlex.split(line, comments=True)[1:]
        assert build_parser().parse_args(words).command == words[0]


# A page whose examples did not change between two releases is kept once.
@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    code = page.read_text("utf-8")
    for optional in ("astra", "sigpy"):
        if f"import {optional}" in code:
            pytest.importorskip(optional)
    exec(compile(code, str(page), "exec"), {"__name__": __name__})
