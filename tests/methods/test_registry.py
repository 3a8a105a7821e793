"""The toy family of docs/development.md, which nothing else in the package knows of."""

import re

import numpy as np
import pytest
import scipy.linalg

import fspd_xp
from fspd_xp.cli import main
from tests import reference
from tests.support import ROOT, assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
RNG = np.random.default_rng(0)
X = np.repeat(RNG.normal(size=(60, 8)), 5, axis=1) + 0.5 * RNG.normal(size=(60, 40))
WANTED = np.cov(X.T) * scipy.linalg.block_diag(*[np.ones((5, 5))] * 8)


@pytest.fixture
def blocks(restored_registry):
    (code,) = re.findall(
        r"(?s)```python\n(.*?)```", (ROOT / "docs/development.md").read_text("utf-8")
    )
    exec(code, scope := {"__name__": __name__})
    return scope["Blocks"]


def test_it_runs_through_fspd(blocks, on, small_tiles):
    result = fspd_xp.fspd(on(X), "blocks", eps=0.5, sparse=on.has_sparse)
    assert result.method == blocks(5) and "Blocks(size=5)" in repr(result)
    assert_close(result, reference.repair(WANTED, 0.5))


def test_poet_and_the_command_line_take_it(blocks, tmp_path):
    assert fspd_xp.fspd(X, fspd_xp.POET(1, "blocks")).method.residual == blocks(5)
    np.save(source := tmp_path / "x.npy", X)
    assert main(["fit", str(source), "--method", "blocks", "-o", str(tmp_path / "out.npy")]) == 0
    assert_close(np.load(tmp_path / "out.npy"), WANTED)


def test_nothing_asks_for_a_familys_type():
    names = "|".join(family.__name__ for family in fspd_xp._methods.FAMILIES)
    asking = re.compile(rf"(isinstance\(|type\(\w+\) is).*\b({names})\b")
    assert [
        path for path in ROOT.glob("fspd_xp/**/*.py") if asking.search(path.read_text("utf-8"))
    ] == []
