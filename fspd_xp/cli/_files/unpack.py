"""Take a file out of gzip, bzip2, xz or zip, within the limits on size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats.text import COPIES
from fspd_xp.cli._files.layout import Layout, chosen

_CHUNK = 1 << 24
#: Bytes to unpack before their rate of expansion stands for the whole file's.
_FAIR_SAMPLE = 1 << 27
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
#: What archives hold besides their table.
_PAPERWORK = re.compile(r"(?i)__MACOSX/.*|.*/|(.*/)?(\.|readme|licen[cs]e).*|.*\.(pdf|md|html)")


def gathered(stream: IO[bytes], share_read: Callable[[], float] = lambda: 1.0) -> io.BytesIO:
    """Read all of a stream of unknown length, unless it is heading for more than memory holds."""
    held = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        size = held.tell() + held.write(chunk)
        whole = size / (share_read() if size >= _FAIR_SAMPLE else 1)
        limits.require_unpacked(whole, COPIES - size / whole)
    return io.BytesIO(held.getvalue())  # which reads back without a copy


def decompressed(stream: IO[bytes]) -> IO[bytes]:
    """The stream, less one layer of compression if it has any."""
    head = stream.read(8)
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    for signature, opener in _OPENERS.items():
        if re.match(signature, head):
            with opener(stream) as unpacking:
                return gathered(unpacking, lambda: stream.tell() / size)
    return stream


def from_zip(stream: IO[bytes], layout: Layout) -> tuple[IO[bytes], str]:
    """The archive's one table, or the one that --key names; and its name."""
    with zipfile.ZipFile(stream) as archive:
        names = [name for name in archive.namelist() if not _PAPERWORK.fullmatch(name)]
        name = names[0] if len(names) == 1 else chosen(names, "file", layout)
        limits.require_unpacked(archive.getinfo(name).file_size, COPIES)
        with archive.open(name) as member:
            return decompressed(gathered(member)), PurePosixPath(name).name
