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
        return example[1] + f"\n```text\n{printed}```\n" * bool(printed)

    return _EXAMPLE.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    # The examples of these two need a GPU, or change the registry, and print nothing.
    pages = [page for page in PAGES if page.name not in ("gpu.md", "development.md")]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages:
        with contextlib.chdir(DOCS / "images"):
            page.write_text(rendered(page), "utf-8")
