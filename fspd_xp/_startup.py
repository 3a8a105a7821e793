"""Make Ctrl-C end the command with one line, also while the package is still being imported."""

from __future__ import annotations

import contextlib
import os
import signal
import sys

INTERRUPTED = 130


def _stop(*_: object) -> None:
    os.write(2, b"error: Interrupted.\n")
    os._exit(INTERRUPTED)  # an exception could be swallowed or reworded by the import it lands in


def _is_command() -> bool:
    if "multiprocessing" in sys.modules:  # a worker inherits the arguments, and never starts
        return False
    program, *rest = getattr(sys, "argv", None) or [""]
    if program == "-m":  # Python is still looking for the module
        return sys.orig_argv[-1 - len(rest)] in ("fspd_xp", "-mfspd_xp")
    return os.path.basename(program).removesuffix(".exe") == "fspd-xp"


def started() -> None:
    """Give Ctrl-C back to Python, now that the command can catch it."""
    if signal.getsignal(signal.SIGINT) is _stop:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    with contextlib.suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGINT, _stop)
