"""Run the examples of the manual. As a script, it rewrites what they print and draw.

A page's Python blocks run in order, and each one's output stands in the text block below it.
"""

from __future__ import annotations

import contextlib
import io
import re
import sys
import textwrap
import warnings
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
_EXAMPLE = re.compile(r"(?s)(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?")
_FLAGS = """# Flags

`fspd-xp COMMAND --help` prints these too. Most are the [keywords](api.md) of the same name.
[The command line](cli.md) covers the files.

| Flag | Commands | Meaning |
| --- | --- | --- |
"""


def _show(message: Warning | str, category: type[Warning], *_: object) -> None:
    print(textwrap.fill(f"{category.__name__}: {message}", 88, subsequent_indent="  "))


def rendered(page: Path, module: str = __name__) -> str:
    """The page with what its examples print now. Their pictures go to the current folder."""
    import fspd_xp

    scope = {"__name__": module}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as out, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", fspd_xp.FSPDWarning)
            warnings.showwarning = _show
            exec(compile(example[2], page.name, "exec"), scope)
        printed = "".join(line.rstrip() + "\n" for line in out.getvalue().splitlines())
        return example[1] + (f"\n```text\n{printed}```\n" if printed else "")

    return _EXAMPLE.sub(run, page.read_text("utf-8"))


def flags_page() -> str:
    """The text of flags.md, from the parser."""
    from fspd_xp.cli._parser import make_parser

    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    takers: dict[tuple[str, str], list[str]] = {}
    for name, command in commands.items():
        formatter = command._get_formatter()
        for action in command._actions:
            if action.option_strings and action.dest != "help":
                flag = ", ".join(action.option_strings)
                if action.nargs != 0:
                    flag += " " + formatter._format_args(action, action.dest.upper())
                takers.setdefault((flag, formatter._expand_help(action)), []).append(name)
    rows = [f"| `{flag}` | {', '.join(names)} | {text} |" for (flag, text), names in takers.items()]
    return _FLAGS + "\n".join(rows) + "\n"


if __name__ == "__main__":
    # The examples of these two need a GPU, or change the registry, and print nothing.
    (DOCS / "flags.md").write_text(flags_page(), "utf-8")
    pages = [page for page in PAGES if page.name not in ("gpu.md", "development.md")]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages:
        with contextlib.chdir(DOCS / "images"):
            page.write_text(rendered(page), "utf-8")
