"""From rows of cells to a `Sheet`: the delimiter, known dialects, the header and the body."""
