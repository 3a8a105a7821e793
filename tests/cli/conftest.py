import json
import shlex
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from fspd_xp.cli import main
from fspd_xp.cli._files import FileError, Layout, read_table
from fspd_xp.cli._files.formats import text
from fspd_xp.cli._files.grid import fast
from fspd_xp.cli._files.grid.body import find_sheet
from fspd_xp.cli._files.grid.split import text_rows
from fspd_xp.cli._files.numerals import decimal_mark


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
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, **flags):
        (tmp_path / "x.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "x.csv", Layout(**flags))

    return read


def facts(sheet, notes):
    return {
        "values": np.where(np.isnan(sheet.values), None, sheet.values).tolist(),
        "texts": [sheet.column(i) for i in range(min(sheet.values.shape[1], 12))],
        "is_text": sheet.is_text.tolist(),
        "lines": [(line, sheet.footer(line)) for line in sheet.lines.tolist()[:50]],
        "rest": (sheet.names, sheet.mark, sheet.leading, sheet.first_is_unnamed, sheet.top, notes),
    }


@pytest.fixture(autouse=True)
def both_readers(monkeypatch, request):
    """Every text that a test reads also goes the fast way, however small. Yields how many could."""
    if "one_reader" in request.keywords:
        yield None
        return
    pairs, fast_sheet = [], fast.fast_sheet

    def compare(data, delimiter, first_line, layout):
        quick, slow = replace(layout, notes=[]), replace(layout, notes=[])
        if (sheet := fast_sheet(data, delimiter, first_line, quick)) is not None:
            rows = text_rows(data, delimiter, first_line)
            try:
                mark = layout.decimal or decimal_mark(rows, delimiter)[0]
                careful = facts(find_sheet(rows, mark, slow), slow.notes)
            except FileError as error:
                careful = error
            pairs.append((facts(sheet, quick.notes), careful))

    monkeypatch.setattr(text, "FAST_FROM", 0)
    monkeypatch.setattr(fast, "fast_sheet", compare)
    monkeypatch.setattr(fast, "_EDGE_LINES", 7)
    monkeypatch.setattr(fast, "_CHUNK", 100)
    yield pairs
    for quick, careful in pairs:
        assert quick == careful
