import json
from typing import NamedTuple

import pytest

from fspd_xp.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def report(self):
        return json.loads(self.out)

    def assert_refused(self, *phrases):
        """One line of error, which holds each of the phrases."""
        errors = [line for line in self.err.splitlines() if not line.startswith("note:")]
        assert self.status == 2 and len(errors) == 1 and errors[0].startswith("error: "), self
        assert "Unexpected" not in self.err and all(phrase in self.err for phrase in phrases), (
            self.err
        )


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run
