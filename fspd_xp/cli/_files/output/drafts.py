"""Write several files, all of them or none."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, NoReturn

from fspd_xp.cli._files.layout import FileError

Writer = Callable[[IO[bytes]], None]


def _leave(number: int, _: object) -> NoReturn:
    raise SystemExit(128 + number)


@contextlib.contextmanager
def _unwinding() -> Iterator[None]:
    """Let the signals that would end the process at once run the clean-up first."""
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    main = threading.current_thread() is threading.main_thread()
    taken = [number for number in known if main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, _leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _draft(path: Path, write: Writer, cleanup: contextlib.ExitStack) -> Path:
    draft = path.resolve().with_name(f".fspd-xp-{secrets.token_hex(6)}.tmp")
    cleanup.callback(draft.unlink, missing_ok=True)
    try:
        with open(draft, "x+b") as stream:
            if path.exists():
                shutil.copymode(path, draft)
            write(stream)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise FileError(f"{path} was not written: {error.strerror or error}.") from error
    return draft


def write_all(writers: Mapping[Path, Writer]) -> None:
    """Write each file beside its target, and move them into place once all are whole."""
    with _unwinding(), contextlib.ExitStack() as cleanup:
        moves = [(_draft(path, write, cleanup), path) for path, write in writers.items()]
        for draft, path in moves:
            draft.replace(path.resolve())
