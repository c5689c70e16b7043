"""The docs' examples run, their commands parse, and their links and names exist."""

import ast
import doctest
import importlib
import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import imsolve
from imsolve.cli.main import build_parser
from imsolve.ct.settings import ALL_OPTIONS
from imsolve.scans.geometry_file import read_metadata

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text("utf-8") for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}
GENERATE = runpy.run_path(str(ROOT / "docs/generate.py"))
ILLUSTRATED = GENERATE["illustrated_pages"]()
PACKAGES = ["", ".losses", ".operators", ".priors", ".solvers", ".scans", ".data"]
PUBLIC = {
    name: getattr(module, name)
    for module in (importlib.import_module("imsolve" + package) for package in PACKAGES)
    for name in module.__all__
}


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in PAGES[page] and page not in ILLUSTRATED],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    code = "\n".join(blocks("python", PAGES[page]))
    for optional in ("astra", "sigpy"):
        if f"import {optional}" in code:
            pytest.importorskip(optional)
    exec(compile(code, str(page), "exec"), {"__name__": __name__})


@pytest.mark.slow
@pytest.mark.parametrize("page", ILLUSTRATED, ids=lambda page: page.name)
def test_a_tutorial_runs_and_draws_its_pictures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    GENERATE["run_page"](page)
    pictures = GENERATE["pictures_of"](page)
    assert pictures
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in pictures)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    if not re.search(r"other arguments are those of|are those of `imsolve.solve`", " ".join(text.split())):
        arguments = [one for one in inspect.signature(PUBLIC[name]).parameters if not one.startswith("_")]
        assert [one for one in arguments if not re.search(rf"^ +(\w+, )?{one}[:,]", text, re.MULTILINE)] == []
    assert inspect.isclass(PUBLIC[name]) or "Returns:" in text
    example = doctest.DocTestParser().get_doctest(text, {"__name__": __name__}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_every_option_is_in_the_help_and_on_the_page_of_commands():
    page = PAGES[GENERATE["COMMANDS"]]
    assert page == GENERATE["commands_page"](), "run `make docs`"
    for name in (name for name, option in ALL_OPTIONS.items() if option.help):
        assert f"| `{name}` |" in page
        assert re.search(rf"^ +(\w+, )?{name}[:,]", imsolve.reconstruct.__doc__, re.MULTILINE), name


def test_the_page_of_warnings_quotes_real_ones():
    texts = []
    for path in (path for folder in ("imsolve", "operators") for path in (ROOT / folder).rglob("*.py")):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        texts += [
            node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)
        ]
    quotes = set(re.findall(r"^\| (.*?) \|", PAGES[ROOT / "docs/how-to/warnings.md"], re.MULTILINE)) - {
        "It says"
    }
    assert len(quotes) > 15
    assert [quote for quote in quotes if not any(quote in text for text in texts)] == []


def test_each_extension_takes_under_25_lines():
    sections = PAGES[ROOT / "docs/how-to/extending.md"].split("\n## ")[1:]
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
    (tmp_path / "shown.toml").write_text(*blocks("toml", PAGES[ROOT / "docs/how-to/scans.md"]))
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


@pytest.mark.parametrize("package", PACKAGES)
def test_the_api_page_lists_every_public_name_with_its_arguments(package):
    module = importlib.import_module("imsolve" + package)
    section = PAGES[ROOT / "docs/reference/api.md"].split(f"## `imsolve{package}`\n")[1].split("\n## ")[0]
    for name in module.__all__:
        shown = re.search(rf"`{name}(?:\((.*?)\))?`", section)
        assert shown, name
        listed = re.findall(r"\w+", shown[1] or "")
        assert listed == list(inspect.signature(getattr(module, name)).parameters)[: len(listed)]
