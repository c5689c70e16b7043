"""Run the benchmarks, all or those named, print their tables, and put those that the docs show there."""

from __future__ import annotations

import argparse
import contextlib
import platform
import re
from pathlib import Path

import torch
from timing import in_new_process

DOCS = Path(__file__).resolve().parent.parent / "docs"
# A table stands between these marks, which name the function that makes it.
TABLE = re.compile(r"<!-- (\w+)\.(\w+) -->\n.*?<!-- end -->", re.DOTALL)
_CODE = """
import sys
sys.path.insert(0, {folder!r})
import reference, {module}
try:
    print("@table", {module}.{function}(), sep="\\n")
except reference.MissingData as missing:
    print(missing)
"""


def machine() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    threads = torch.get_num_threads()
    return f"{name}, {torch.backends.cpu.get_cpu_capability()}, {threads} thread{'s' * (threads > 1)}"


def refresh(page: Path | None, module: str, function: str) -> None:
    """Each runs in a process of its own, so that no peer's threads or memory reach the next."""
    code = _CODE.format(folder=str(Path(__file__).resolve().parent), module=module, function=function)
    seconds, _, printed = in_new_process(code)
    _, mark, made = printed.rpartition("@table\n")
    print(
        f"{module}.{function}, {seconds:.0f} s",
        made if mark else f"skipped: {made}",
        sep="\n",
        end="\n\n",
        flush=True,
    )
    if mark and page is not None:
        name = f"{module}.{function}"
        block = f"<!-- {name} -->\n{made}\n\n<sub>`make bench ONLY={name}` on {machine()}</sub>\n<!-- end -->"
        text = TABLE.sub(
            lambda old: block if old.groups() == (module, function) else old[0], page.read_text("utf-8")
        )
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    tables = {
        ".".join(found): page
        for page in sorted(DOCS.rglob("*.md"))
        for found in TABLE.findall(page.read_text("utf-8"))
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any MODULE.FUNCTION here; the docs show {', '.join(tables)}"
    )
    names = parser.parse_args().names or list(tables)
    modules = {path.stem for path in Path(__file__).parent.glob("*.py")}
    if unknown := [name for name in names if name.count(".") != 1 or name.split(".")[0] not in modules]:
        parser.error(f"there is no table {', '.join(unknown)}")
    for name in names:
        refresh(tables.get(name), *name.split("."))
