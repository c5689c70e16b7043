"""The docs' examples run, their commands parse, and their links and names exist."""

import importlib
import inspect
import re
import shlex
from pathlib import Path

import pytest

from imsolve.cli.main import build_parser
from imsolve.scans.geometry_file import read_metadata

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text("utf-8") for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    code = "\n".join(blocks("python", PAGES[page]))
    for optional in ("astra", "sigpy"):
        if f"import {optional}" in code:
            pytest.importorskip(optional)
    exec(compile(code, str(page), "exec"), {"__name__": __name__})


def test_each_extension_takes_under_25_lines():
    sections = PAGES[ROOT / "docs/extending.md"].split("\n## ")[1:]
    assert len(sections) >= 4
    assert all(0 < len(blocks("python", section)[0].splitlines()) < 25 for section in sections)


def test_commands_parse():
    lines = "".join(blocks("sh", "".join(PAGES.values()))).splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("imsolve ")]
    assert {build_parser().parse_args(words).command for words in commands} == {
        "convert",
        "ct",
        "deblur",
        "info",
        "sa",
        "sweep",
    }


def test_the_geometry_file_reads(tmp_path):
    (tmp_path / "shown.toml").write_text(*blocks("toml", PAGES[ROOT / "docs/scans.md"]))
    assert read_metadata(tmp_path / "shown.toml").source_detector == 300


def test_links_lead_somewhere():
    links = [(page, link) for page, text in PAGES.items() for link in re.findall(r"\]\(([^)\s]+)\)", text)]
    assert len(links) > 20
    for page, link in links:
        file, _, anchor = link.partition("#")
        target = (page.parent / file).resolve() if file else page
        assert target.exists(), f"{page.name}: {link}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors, link


@pytest.mark.parametrize("package", ["", ".losses", ".operators", ".priors", ".solvers", ".scans", ".data"])
def test_the_api_page_lists_every_public_name_with_its_arguments(package):
    module = importlib.import_module("imsolve" + package)
    section = PAGES[ROOT / "docs/api.md"].split(f"## `imsolve{package}`\n")[1].split("\n## ")[0]
    for name in module.__all__:
        shown = re.search(rf"`{name}(?:\((.*?)\))?`", section)
        assert shown, name
        listed = re.findall(r"\w+", shown[1] or "")
        assert listed == list(inspect.signature(getattr(module, name)).parameters)[: len(listed)]
