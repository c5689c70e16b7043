import ast
import graphlib
import importlib.util
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
# A package may import from its own row of the table in docs/architecture.md, and from those below it.
_TABLE = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n\n| Place")[1].split("\n\n")[0]
LAYERS = [
    re.findall(r"`(?:imsolve/)?(\w+)(?:/|\.py)`", row.split("|")[1]) for row in _TABLE.splitlines()[2:]
][::-1]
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


def test_there_is_no_import_cycle():
    """Imports inside functions, and those only for types, count too."""
    known = {".".join(parts).removesuffix(".__init__"): (path, parts) for path, parts in modules()}
    graph = {}
    for name, (path, parts) in known.items():
        graph[name] = set()
        stub = path.with_suffix(".pyi")  # A package's names that are loaded on first use stand there.
        for node in ast.walk(ast.parse((stub if stub.exists() else path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(parts[:-1])
                )
                graph[name] |= {
                    inner if (inner := f"{source}.{alias.name}") in known else source for alias in node.names
                }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("imsolve.operators.base") < order.index("imsolve.run.driver") < order.index("imsolve")


def test_the_top_holds_only_front_doors():
    assert len(list((ROOT / "imsolve").glob("*.py"))) <= 4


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
        *(f"imsolve.{name}" for name in ("data", "losses", "operators", "priors", "scans", "solvers")),
    }


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"][
        "packages"
    ]
    assert set(listed) == {".".join(parts[:-1]) for _, parts in modules()}


def test_only_the_geometry_and_the_readers_ask_whether_a_scan_is_a_cone():
    asks = re.compile(r"""[=!]= ["']cone|is_cone|isinstance\(.*(Cone|CircleGeometry|VolumeGeometry)""")
    asking = {
        "/".join(parts[1:])
        for path, parts in modules()
        if parts[1] in ("scans", "jobs", "cli") and asks.search(path.read_text("utf-8"))
    }
    others = {name for name in asking if not name.startswith(("scans/geometry/", "scans/formats/"))}
    assert others == {"scans/inference", "jobs/legacy"}  # They complete a file's keys, and read old records.
