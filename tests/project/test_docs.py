"""The examples in the docs print what is shown, and the reference is complete."""

import argparse
import importlib
import inspect
import re
import shlex

import bed_reader
import numpy as np
import pandas as pd
import pytest

import fspd_xp
from docs.render import DOCS, PAGES, flags_page, rendered
from fspd_xp.cli import main
from fspd_xp.cli._parser import make_parser
from tests import reference

TEXT = {page.name: page.read_text("utf-8") for page in PAGES}
MARKS = {"gpu.md": pytest.mark.cupy, "neighbours.md": pytest.mark.neighbours}
MARKS |= {"fspd_xp.skfolio": pytest.mark.neighbours}
MARKS |= {"gaussian.md": pytest.mark.slow, "linkage.md": pytest.mark.slow}
MODULES = ["fspd_xp"] + [f"fspd_xp.{name}" for name in ("simulate", *fspd_xp._LAZY_SUBMODULES)]
NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)")
pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=MARKS.get(page.name, ()), id=page.name)
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_python_examples(page, request, tmp_path, monkeypatch, restored_registry):
    """`python docs/render.py` rewrites a page that has fallen behind."""
    monkeypatch.chdir(tmp_path)
    if page.name == "gpu.md":
        request.getfixturevalue("on_cupy")
    shown, found = (NUMBER.split(text) for text in (TEXT[page.name], rendered(page, __name__)))
    assert found[::2] == shown[::2]
    for new, old in zip(found[1::2], shown[1::2], strict=True):
        if new != old:  # another BLAS may round the last digit the other way
            step = 10.0 ** -len(old.partition(".")[2])
            assert float(new) == pytest.approx(float(old), abs=1.01 * step)
    drawn = re.findall(r'savefig\("(.*?)"', TEXT[page.name])
    assert all((tmp_path / name).exists() and (DOCS / "images" / name).exists() for name in drawn)


def test_command_line_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(fspd_xp.simulate.sample("m1", 40, 30)).add_prefix("v")
    (
        frame.to_csv("data.csv"),
        frame.T.to_csv("genes.tsv.gz", sep="\t"),
        frame.to_excel("returns.xlsx"),
    )
    np.savetxt("matrix.csv", reference.indefinite(20), delimiter=",")
    calls = np.random.default_rng(0).integers(0, 3, (40, 30), np.int8)
    bed_reader.to_bed("chr22.bed", calls, {"bp_position": 9000 * np.arange(30)})
    lines = re.findall(r"(?m)^fspd-xp (.*)", TEXT["cli.md"])
    assert len(lines) > 4
    for line in lines:
        assert main(shlex.split(line, comments=True)) == ("exits with 1" in line), line


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=MARKS.get(name, ())) for name in MODULES]
)
def test_every_public_name_is_documented_with_an_example(name):
    module = importlib.import_module(name)
    for member in module.__all__:
        value, whole = getattr(module, member), f"automodule:: {name}\n" in TEXT["api.md"]
        assert whole or f":: fspd_xp.{member}\n" in TEXT["api.md"], member
        listed = TEXT["api.md"].partition("## ")[0]
        assert member in listed or (inspect.isclass(value) and whole), member
        assert inspect.ismodule(value) or ">>>" in value.__doc__, member
        if inspect.isfunction(value):
            words = set(re.findall(r"\w+", value.__doc__))
            assert set(inspect.signature(value).parameters) - words == set(), member


def test_every_flag_has_help_and_the_docs_name_no_other():
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    actions = [action for command in commands.values() for action in command._actions]
    assert [action.dest for action in actions if action.help in (None, argparse.SUPPRESS)] == []
    known = {flag for action in actions for flag in action.option_strings}
    assert set(re.findall(r"--[a-z][\w-]+", TEXT["cli.md"])) - known == set()
    assert TEXT["flags.md"] == flags_page(), "run python docs/render.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
