"""The ``fspd-xp`` command."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from fspd_xp._errors import FSPDWarning
from fspd_xp._startup import INTERRUPTED, started
from fspd_xp.cli._messages import explain, in_flags, say
from fspd_xp.cli._parser import make_parser

__all__ = ["main"]

_ERROR = 2
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status: 0, or 1 for a finding of ``check`` or ``doctor``, or 2 for an error.

    Examples
    --------
    >>> from fspd_xp.cli import main
    >>> main(["check", "no-such-file.csv"])
    2
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not fail in a narrow encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    args = make_parser().parse_args(argv)
    try:
        started()
        with warnings.catch_warnings():
            warnings.simplefilter("always", FSPDWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", in_flags(str(message)))
            status = int(args.run(args))
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # spares the last flush
        return _BROKEN_PIPE
    except Exception as error:
        if args.traceback:
            raise
        say("error", explain(error))
        return _ERROR
    return status
