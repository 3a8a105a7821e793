"""The examples in the docs run, and the reference pages are complete."""

import importlib
import inspect
import re
import shlex

import bed_reader
import numpy as np
import pandas as pd
import pytest

import fspd_xp
from fspd_xp.cli import main
from fspd_xp.cli._parser import make_parser
from tests import reference
from tests.support import ROOT

PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
MODULES = ["fspd_xp"] + [f"fspd_xp.{name}" for name in ("simulate", *fspd_xp._LAZY_SUBMODULES)]
pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.cupy] * (name == "gpu.md"))
        for name in sorted(PAGES)
        if "```python" in PAGES[name]
    ],
)
def test_python_examples(name, request, tmp_path, monkeypatch, restored_registry):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"(?s)```python\n(.*?)```", PAGES[name]))
    if "cupy" in code:
        request.getfixturevalue("on_cupy")
    scope = {"__name__": __name__}
    exec(compile(code, name, "exec"), scope)
    assert isinstance(scope["result"], fspd_xp.Result)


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
    lines = re.findall(r"(?m)^fspd-xp (.*)", PAGES["cli.md"])
    assert len(lines) > 4
    for line in lines:
        assert main(shlex.split(line, comments=True)) == ("exits with 1" in line), line


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_has_an_example_and_is_in_the_reference(module):
    module = importlib.import_module(module)
    for name in module.__all__:
        value = getattr(module, name)
        assert name in PAGES["api.md"] and (inspect.ismodule(value) or ">>>" in value.__doc__), name
        if inspect.isfunction(value):
            missing = [p for p in inspect.signature(value).parameters if p not in PAGES["api.md"]]
            assert missing == [], name


def test_every_flag_is_in_the_reference():
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    flags = {f for c in commands.values() for f in re.findall(r"--[\w-]+", c.format_help())}
    assert flags - set(re.findall(r"--[\w-]+", PAGES["cli.md"])) == set()


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_somewhere(name):
    folder = ROOT if name == "README.md" else ROOT / "docs"
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[name])
    assert [target for target in targets if not (folder / target).exists()] == []
