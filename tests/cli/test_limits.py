"""The limits on a file, and what a signal leaves behind."""

import io
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from fspd_xp.cli._files import FileError, limits
from tests.cli.test_cases import CASES

pytestmark = pytest.mark.one_reader


@pytest.mark.parametrize(
    "start", [b"a,b\n", b",a\n", b"%%MatrixMarket matrix array real general\n"]
)
def test_a_line_that_is_too_long(read, start):
    with pytest.raises(FileError, match="Line 2 is longer than 32 MB"):
        read(start + b"1," * 20_000_000)


@pytest.mark.parametrize("length", [limits.LABEL + 1, 3 * limits.LABEL])
def test_a_label_that_is_too_long(read, length):
    with pytest.raises(FileError, match="65,000"):
        read(f"a,{'x' * length}\n1.5,2\n3,5\n")


def test_the_longest_label_comes_back(cli):
    label = "x" + "\t" * (limits.LABEL - 2) + "="
    Path("x.csv").write_text(f'a,"{label}"\n' + "1.5,2\n3,5\n2,1\n" * 4)
    assert cli("fit x.csv -o out.csv").status == 0
    assert cli("repair out.csv --json").report["labels"] == ["a", label]


@pytest.mark.parametrize(
    ("length", "cause"), [(60_000, "12.0 GB that it unpacks to"), (10**6, "label")]
)
def test_a_long_string_that_repeats(read, free_memory, length, cause):
    words = pa.DictionaryArray.from_arrays(np.zeros(200_000, np.int32), ["x" * length])
    table = pa.table({"name": words, "a": np.ones(200_000)})
    pyarrow.parquet.write_table(
        table, stream := io.BytesIO(), store_schema=False, dictionary_pagesize_limit=2**22
    )
    free_memory(2e9)
    with pytest.raises(FileError, match=cause):
        read(stream.getvalue())


def test_empty_cells_in_the_last_column_are_passed_over(read, free_memory):
    book, x = openpyxl.Workbook(), np.random.default_rng(0).normal(size=(3000, 2)).round(3)
    for row in x.tolist():
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(styled := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</row>", b'<c r="XFD1" s="0"/></row>'))
    free_memory(5e7)
    assert np.array_equal(read(styled.getvalue())[0].values, x)


def test_standard_input_is_never_overwritten(cli):
    before = Path(shutil.copy(CASES / "overwrite_me.csv", "x.csv")).read_bytes()
    with open("x.csv") as source:
        command = [sys.executable, "-m", "fspd_xp", "fit", "-", "-o", "x.csv"]
        done = subprocess.run(command, stdin=source, capture_output=True, text=True)
    assert "never overwritten" in done.stderr and Path("x.csv").read_bytes() == before


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_while_writing_leaves_no_draft(cli, monkeypatch, request, number):
    np.save("a.npy", np.eye(2))
    earlier = signal.signal(number, signal.SIG_DFL)
    request.addfinalizer(lambda: signal.signal(number, earlier))
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))
    assert cli("repair a.npy -o out.csv").status == 128 + number
    assert os.listdir() == ["a.npy"] and signal.getsignal(number) == signal.SIG_DFL


_INTERRUPT_NUMPY = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda e, a: e == "import" and a[0] == "numpy" and signal.raise_signal(2))
"""


@pytest.mark.parametrize(
    ("command", "is_ours"),
    [
        ([sys.executable, "-m", "fspd_xp", "demo"], True),
        ([str(Path(sys.executable).with_name("fspd-xp")), "demo"], True),
        ([sys.executable, "-c", "import fspd_xp"], False),
    ],
)
def test_ctrl_c_while_starting(tmp_path, command, is_ours):
    (tmp_path / "sitecustomize.py").write_text(_INTERRUPT_NUMPY)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ((done.returncode, done.stderr) == (130, "error: Interrupted.\n")) == is_ours
    assert ("KeyboardInterrupt" in done.stderr) != is_ours
