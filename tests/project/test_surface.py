"""Every name, argument, flag and key of a report that a release offered is still there."""

import gzip
import json

import pytest

from tests.release_1 import record
from tests.support import ROOT


@pytest.fixture(params=["release_1", "release_2"])
def surface(request):
    path = ROOT / "tests" / request.param / "written" / "surface.json.gz"
    return json.loads(gzip.decompress(path.read_bytes()))


def test_signatures_have_only_gained_optional_parameters(surface):
    today = record.signatures()
    for name, old in surface["signatures"].items():
        new = today[name]
        if old is not None:
            positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
            assert new[: len(positional)] == positional, name
            assert all(p in new for p in old), name
            assert all(p[2] is not None for p in new if p not in old), name


def test_flags_have_only_gained_choices(surface):
    today = record.flags()
    for name, (default, choices, count) in surface["flags"].items():
        assert today[name][::2] == [default, count], name
        assert set(choices) <= set(today[name][1]) or not today[name][1], name


def test_json_reports_have_only_gained_keys(surface):
    today = record.json_keys()
    # The list of changes is empty if "auto" chooses an estimate that needs no repair.
    today["fit auto"] += [key for key in today["repair"] if key.startswith("change.largest.")]
    assert {name: set(old) - set(today[name]) for name, old in surface["json"].items()} == {
        name: set() for name in today
    }
