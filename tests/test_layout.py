import ast
import importlib.util
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
# A module may import from its own layer and from those before it.
LAYERS = [
    {"operators", "files"},
    {"priors"},
    {"losses", "problem", "noise", "plug_and_play", "duality"},
    {"solvers"},
    {"driver", "solving", "checkpoints", "result", "stopping", "scans", "data", "analysis", "deblurring"},
    {"jobs"},
    {"cli", "__main__"},
]
LAYER_OF = {name: number for number, names in enumerate(LAYERS) for name in names}


def modules():
    for folder in ("operators", "priors", "data", "imsolve"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.resolve().relative_to(ROOT.resolve()).with_suffix("").parts
            yield path, parts if parts[0] == "imsolve" else ("imsolve", *parts)


def imports(path, package=None):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), package).split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_run_one_way():
    edges = [
        (parts[1], target[1], path)
        for path, parts in modules()
        if parts[1] != "__init__"
        for target in imports(path, ".".join(parts[:-1]))
        if target[0] == "imsolve" and len(target) > 1
    ]
    assert len(edges) > 50
    assert [edge for edge in edges if LAYER_OF[edge[1]] > LAYER_OF[edge[0]]] == []


def test_recipes_use_the_public_api_only():
    used = {
        ".".join(target)
        for path in (ROOT / "recipes").glob("*.py")
        for target in imports(path)
        if target[0] == "imsolve"
    }
    assert "imsolve" in used
    assert used <= {
        "imsolve",
        *(f"imsolve.{name}" for name in ("data", "operators", "priors", "scans", "solvers")),
    }


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"][
        "packages"
    ]
    assert set(listed) == {".".join(parts[:-1]) for _, parts in modules()}
