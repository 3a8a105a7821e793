"""mypy sees what an array is."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_a_misspelt_attribute_is_an_error():
    program = (
        "from fspd_xp._backend import Array, as_float64\n"
        "def f(a: Array) -> None: (as_float64(a) @ a).shpae"
    )
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file=",
        "--follow-imports=silent",
        "-c",
        program,
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert '"Array" has no attribute "shpae"' in done.stdout
