"""Read the files that people have, and write standard ones.

`formats` opens a file. Text and workbooks give rows of cells, in which `grid` finds a `Sheet`;
`table` then parts its labels from its numbers.
"""

from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.output import Outputs
from fspd_xp.cli._files.read import read_table

__all__ = ["FileError", "Layout", "Outputs", "read_table"]
