"""Write the manual's page of commands from their options. With --pictures, also draw its pictures anew."""

from __future__ import annotations

import argparse
import contextlib
import re
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from imsolve.cli.main import build_parser, main

DOCS = Path(__file__).resolve().parent
COMMANDS = DOCS / "reference" / "commands.md"
_INTRODUCTION = """\
# Commands and their options

`make docs` writes this page from the table of options, so do not edit it.
`imsolve COMMAND --help` shows the same.

The **keyword** is an option's name in `imsolve.reconstruct`, in `imsolve.plan` and in a file of `--settings`.
[Real scans](../how-to/scans.md#geometry) says more of the scan's own options,
and lists those that only a geometry file has.
"""


def _row(action: argparse.Action, has_keyword: bool) -> str:
    value = action.metavar or ("|".join(map(str, action.choices)) if action.choices else action.dest.upper())
    shown = " ".join(value) if isinstance(value, tuple) else value
    flags = ", ".join(action.option_strings)
    cells = [f"`{flags}`" if action.nargs == 0 else f"`{f'{flags} {shown}'.strip()}`"]
    if has_keyword:
        is_keyword = action.option_strings and action.dest != "series"  # Python has no batches.
        cells.append(f"`{action.dest}`" if is_keyword else "")
    cells.append((action.help or "").replace("%%", "%"))
    return f"| {' | '.join(cell.replace('|', ' / ') for cell in cells)} |"


def commands_page() -> str:
    """Return the page. An option that a command shares with `ct` is listed only there."""
    commands = next(one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    of_ct = {(*action.option_strings, action.help) for action in commands.choices["ct"]._actions}
    parts = [_INTRODUCTION]
    for name, parser in commands.choices.items():
        examples = "\n".join(line.strip() for line in parser.epilog.splitlines()[1:])
        parts.append(f"## `imsolve {name}`\n\n{parser.description}\n\n```sh\n{examples}\n```\n")
        actions = [action for action in parser._actions if action.dest != "help"]
        if name == "ct":
            for group in parser._action_groups:
                rows = [_row(action, True) for action in group._group_actions if action in actions]
                header = f"### {group.title.capitalize()}\n\n| Flag | Keyword | Meaning |\n|---|---|---|"
                parts.append("\n".join([header, *rows, ""]))
            continue
        shared = [one for one in actions if one.option_strings and (*one.option_strings, one.help) in of_ct]
        rows = [_row(action, False) for action in actions if action not in shared]
        parts.append("\n".join(["| Flag | Meaning |\n|---|---|", *rows, ""]))
        if shared:
            flags = ", ".join(f"`{action.option_strings[0]}`" for action in shared)
            parts.append(f"These are as for `imsolve ct`: {flags}.\n")
    return "\n".join(parts)


def code_blocks(page: Path) -> Iterator[tuple[str, str]]:
    for found in re.finditer(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        yield found[1], found[2]


def run_page(page: Path) -> None:
    """Run a page's Python and its `imsolve` commands in their order, in the current folder."""
    names = {"__name__": __name__}
    for language, code in code_blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("imsolve ") and main(shlex.split(line, comments=True)[1:]) != 0:
                raise RuntimeError(f"{page.name}: `{line}` failed")


def pictures_of(page: Path) -> list[str]:
    return re.findall(r"!\[.*?\]\(\.\./images/(.*?)\)", page.read_text("utf-8"))


def illustrated_pages() -> list[Path]:
    """Return the pages whose own code draws their pictures."""
    return [*sorted(DOCS.glob("tutorials/*.md")), DOCS / "explanation" / "geometry.md"]


def draw_pictures() -> None:
    for page in illustrated_pages():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(page)
            for name in pictures_of(page):
                shutil.copyfile(name, DOCS / "images" / name)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--pictures", action="store_true", help="run the tutorials, and keep their pictures"
    )
    if arguments.parse_args().pictures:
        draw_pictures()
    COMMANDS.write_text(commands_page(), "utf-8")
