"""Read the files that people have, and write standard ones."""

from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.read import read_table
from fspd_xp.cli._files.write import Outputs

__all__ = ["FileError", "Layout", "Outputs", "read_table"]
