"""``python -m fspd_xp`` is the ``fspd-xp`` command."""

from fspd_xp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
