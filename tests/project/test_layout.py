import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ARCHITECTURE = (ROOT / "docs/explanation/architecture.md").read_text("utf-8")


def layers(title):
    """Return the height of each place in the table with this title. None may import from a higher one."""
    rows = ARCHITECTURE.split(f"\n\n| {title} |")[1].split("\n\n")[0].splitlines()[2:]
    names = (re.findall(r"`(?:imsolve/)?(\w+)(?:/|\.py)`", row.split("|")[1]) for row in reversed(rows))
    return {name: height for height, row in enumerate(names) for name in row}


def modules():
    for path in (ROOT / "imsolve").rglob("*.py"):
        yield path, path.relative_to(ROOT).with_suffix("").parts


def imports(path, package=None):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), package).split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize(("title", "within"), [("Place", ["imsolve"]), ("Room", ["imsolve", "ct"])])
def test_imports_run_one_way(title, within):
    height, depth = layers(title), len(within)
    edges = [
        (parts[depth], target[depth], "/".join(parts))
        for path, parts in modules()
        if list(parts[:depth]) == within and parts[depth] != "__init__"
        for target in imports(path, ".".join(parts[:-1]))
        if target[:depth] == within and len(target) > depth
    ]
    assert len(edges) > 50
    upward = {importer for own, other, importer in edges if height[other] > height[own]}
    assert upward <= {"imsolve/scans/solved"}


def test_a_scan_is_data_and_the_base_needs_no_torch():
    def used_by(package):
        found = (imports(path, ".".join(parts[:-1])) for path, parts in modules() if parts[1] == package)
        return {".".join(target[:2]) for targets in found for target in targets}

    assert "imsolve.operators" in used_by("scans") and "numpy" in used_by("base")
    assert not used_by("scans") & {
        f"imsolve.{name}" for name in ("solving", "run", "solvers", "tuning", "core")
    }
    assert not any(name.startswith("torch") for name in used_by("base"))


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


def test_every_folder_is_a_package():
    assert all(path.with_name("__init__.py").exists() for path, _ in modules())


def names_the_kind_of_beam(code):
    """Return whether code compares with a beam's name, tests for a geometry's class, or counts its axes."""
    for node in ast.walk(ast.parse(code)):
        is_test = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "type")
        text = ast.unparse(node) if is_test or isinstance(node, ast.Compare | ast.MatchValue) else ""
        if re.search(r"'(cone|fan|parallel)'|\bConeScan\b|\w+Geometry\b|spatial_axes", text):
            return True
    return False


@pytest.mark.parametrize(
    "code",
    [
        "beam == 'cone'",
        "'cone' != x",
        "beam in ('fan', 'x')",
        "isinstance(g, CircleGeometry)",
        "g.spatial_axes > 2",
    ],
)
def test_the_guard_knows_each_spelling(code):
    assert names_the_kind_of_beam(code) and not names_the_kind_of_beam("g.rows == 1")


def test_only_the_geometry_and_the_readers_name_the_kind_of_beam():
    asking = {
        "/".join(parts[1:])
        for path, parts in modules()
        if parts[1] in ("scans", "ct", "cli") and names_the_kind_of_beam(path.read_text("utf-8"))
    }
    others = {name for name in asking if not name.startswith(("scans/geometry/", "scans/formats/"))}
    # These complete a file's keys, build a `Scan`, pick the axis's estimator, and read old records.
    assert others == {"scans/inference", "scans/scan", "ct/survey/axis", "ct/store/migration"}
